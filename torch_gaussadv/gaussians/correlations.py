"""The principal directions of a covariance's correlations, and the same covariance with less along them."""

import torch
from torch import Tensor

from ..common.linalg import compose, eigh, eye_like, outer, rounding_noise, safe_root, safe_rsqrt, times
from ..common.tensors import constant
from .covariance import Covariance, Full
from .low_rank import LowRank, Rescaled
from .spectrum import Spectrum, with_symmetric_root

# Variances are alike within about this share.
_ALIKE = 0.1


class Correlations:
    """Orthonormal ``directions`` (..., d, k) among the standardised columns, and the ``variances`` (..., k) along them.

    Those of a matrix are all of its eigenvectors. A ``LowRank`` has those of its factor, and independent columns none.
    """

    def __init__(self, covariance: Covariance) -> None:
        self._deviations = deviations = covariance.variance.sqrt()
        self._covariance: Full | LowRank
        if isinstance(covariance, Full):
            self._covariance, matrix = covariance, covariance.matrix
            spectrum = eigh(matrix / outer(deviations)) if matrix.requires_grad else covariance.spectrum
            self.variances, self.directions = spectrum
            return
        if not isinstance(covariance, LowRank):
            covariance = LowRank(deviations.new_zeros(deviations.shape[-1], 0), covariance.variance)
        self._covariance, loadings = covariance, covariance.factor / deviations[..., None]
        sizes, self._rotation = eigh(loadings.mT @ loadings)
        self.directions = loadings @ (self._rotation * safe_rsqrt(sizes)[..., None, :])
        self.variances = covariance.along(self.directions.mT / deviations[..., None, :])

    def pooled(self, *values: Tensor) -> tuple[Tensor, ...]:
        """Each (..., k) averaged over directions of about one variance, so that their basis does not matter."""
        logs = self.variances.clamp_min(rounding_noise(self.variances)).log() / _ALIKE
        weights = (-(logs[..., None] - logs[..., None, :]).square()).softmax(-1)
        return times(torch.stack(torch.broadcast_tensors(*values), -2), weights.mT).unbind(-2)

    def weakened(self, share: Tensor, kept: Tensor, scales: Tensor) -> Rescaled:
        """The correlations lose that ``share`` (..., 1), and each direction is left with ``kept`` (..., k) of its
        variance. Then the columns are multiplied by ``scales`` (..., d)."""
        covariance = self._covariance
        if isinstance(covariance, LowRank):
            factor = covariance.factor @ compose(self._rotation, safe_root(kept * (1 - share)))
            return Rescaled(LowRank(factor, covariance.noise.lerp(covariance.variance, share)), scales)
        values, scales = self.variances.lerp(constant(1, share), share) * kept, self._deviations * scales
        if not covariance.matrix.requires_grad:
            return Rescaled(Spectrum(self.directions, values), scales)
        # In this form the gradient is exact at tied eigenvalues too, as long as those keep the same.
        lowering, correlation = compose(self.directions, kept.sqrt()), covariance.matrix / outer(self._deviations)
        correlation = lowering @ correlation.lerp(eye_like(correlation), share[..., None]) @ lowering
        return Rescaled(with_symmetric_root(correlation, values.detach(), self.directions.detach()), scales)
