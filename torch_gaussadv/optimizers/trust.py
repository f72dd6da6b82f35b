"""Turn a ``Trust`` into a prior over the linear candidates."""

from torch import Tensor

_TRUST_SHARE = 0.95
_TRUST_WIDTH = 0.7


def trusted_prior(prior: Tensor, log_strengths: Tensor, trusted: Tensor) -> Tensor:
    """Move most of ``prior`` onto the candidates whose ``log_strengths`` (∞ for none) lie near ``trusted`` (...)."""
    known = log_strengths.isfinite()
    finite = log_strengths.where(known, 0)
    centre = trusted.clamp_min(1e-30).log().clamp(finite.min(), finite.max())
    bump = (-(((finite - centre[..., None]) / _TRUST_WIDTH) ** 2) / 2).exp() * known
    return (1 - _TRUST_SHARE) * prior + _TRUST_SHARE * bump / bump.sum(-1, keepdim=True)
