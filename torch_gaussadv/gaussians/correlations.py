"""The principal directions of a covariance's correlations, and the same covariance with less along them."""

from torch import Tensor

from ..common.linalg import compose, eigh, eye_like, outer, safe_reciprocal, safe_root
from .covariance import Covariance, Full
from .low_rank import LowRank, Rescaled
from .spectrum import Spectrum, with_symmetric_root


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
        self.directions = loadings @ (self._rotation * safe_root(safe_reciprocal(sizes))[..., None, :])
        self.variances = covariance.along(self.directions.mT / deviations[..., None, :])

    def weakened(self, share: Tensor, kept: Tensor, scales: Tensor) -> Rescaled:
        """The correlations lose that ``share`` (..., 1), and each direction is left with ``kept`` (..., k) of its
        variance. Then the columns are multiplied by ``scales`` (..., d)."""
        covariance = self._covariance
        if isinstance(covariance, LowRank):
            factor = covariance.factor @ compose(self._rotation, safe_root(kept * (1 - share)))
            return Rescaled(LowRank(factor, covariance.noise.lerp(covariance.variance, share)), scales)
        values, scales = (self.variances * (1 - share) + share) * kept, self._deviations * scales
        if not covariance.matrix.requires_grad:
            return Rescaled(Spectrum(self.directions, values), scales)
        # In this form the gradient is exact at tied eigenvalues too, as long as those keep the same.
        lowering, correlation = compose(self.directions, kept.sqrt()), covariance.matrix / outer(self._deviations)
        correlation = lowering @ correlation.lerp(eye_like(correlation), share[..., None]) @ lowering
        return Rescaled(with_symmetric_root(correlation, values.detach(), self.directions.detach()), scales)
