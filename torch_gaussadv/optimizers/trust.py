"""Turn a ``Trust`` into a prior over the linear candidates."""

from typing import NamedTuple

from torch import Tensor

# The rest of the prior stays where it was, so that enough samples overrule misplaced trust.
_TRUST_SHARE = 0.95
# In ln(strength): a worth is rarely known to better than a factor of two.
_TRUST_WIDTH = 0.7
LEAST_WORTH = 1e-30


class Worth(NamedTuple):
    """A ``Trust`` whose entries are tensors on the samples' device."""

    mean: Tensor
    covariance: Tensor
    evidence: Tensor

    def per_sample(self, count: Tensor) -> "Worth":
        """With the mean's worth as a multiple of the ``count`` samples."""
        return self._replace(mean=self.mean / count.clamp_min(1))


def trusted_prior(prior: Tensor, log_strengths: Tensor, trusted: Tensor) -> Tensor:
    """Move most of ``prior`` onto the candidates whose ``log_strengths`` (∞ for none) lie near ``trusted`` (...)."""
    known = log_strengths.isfinite()
    finite = log_strengths.where(known, 0)
    centre = trusted.clamp_min(LEAST_WORTH).log().clamp(finite.min(), finite.max())
    bump = (-(((finite - centre[..., None]) / _TRUST_WIDTH) ** 2) / 2).exp() * known
    return (1 - _TRUST_SHARE) * prior + _TRUST_SHARE * bump / bump.sum(-1, keepdim=True)
