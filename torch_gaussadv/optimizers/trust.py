"""Turn a ``Trust`` into a prior over the linear candidates."""

from typing import NamedTuple

from torch import Tensor

# The rest of the prior stays where it was, so that enough samples overrule misplaced trust.
_TRUST_SHARE = 0.95
# On a logarithmic scale: a prior sample size is rarely known to better than a factor of two.
_TRUST_WIDTH = 0.7
LEAST_PRIOR_SIZE = 1e-30


class CheckedTrust(NamedTuple):
    """A ``Trust`` whose entries are tensors on the samples' device."""

    mean: Tensor
    covariance: Tensor
    evidence: Tensor


def trusted_prior(prior: Tensor, prior_sizes: Tensor, trusted: Tensor) -> Tensor:
    """Move most of ``prior`` onto the candidates whose ``prior_sizes`` (∞ for none) lie near ``trusted`` (...)."""
    known = prior_sizes.isfinite()
    centre = trusted.clamp(prior_sizes.amin(-1), prior_sizes.where(known, 0).amax(-1))
    distance = (prior_sizes.where(known, 1) / centre[..., None]).log() / _TRUST_WIDTH
    bump = (-(distance**2) / 2).exp() * known
    return (1 - _TRUST_SHARE) * prior + _TRUST_SHARE * bump / bump.sum(-1, keepdim=True)


# Its name in the pickles of earlier releases.
Worth = CheckedTrust
