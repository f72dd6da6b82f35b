"""What a cell's plain mean says of its true one."""

from typing import NamedTuple

import torch
from torch import Tensor

from .link import Link
from .noise import Noise

_LONGEST_STEP = 2.0
# Beyond this, an expansion in the skewness fails.
_MOST_SKEWNESS = 1.0


class Likelihood(NamedTuple):
    """The quasi-likelihood of each cell's plain ``mean`` (d, G), whose variance is V(θ) over its ``weight``.

    Positions are on the ``link``. Means are kept between the ``inner`` limits wherever a bound would be infinite.
    """

    mean: Tensor
    weight: Tensor
    noise: Noise
    link: Link
    inner: tuple[Tensor, Tensor]

    @staticmethod
    def gaussian(mean: Tensor, precision: Tensor) -> "Likelihood":
        one = torch.ones_like(mean[:, :1])
        link = Link(-torch.inf * one, torch.inf * one)
        return Likelihood(mean, precision, Noise(link, 0 * one, one, 0 * one, 0 * one, one), link, link)

    def position(self, mean: Tensor) -> Tensor:
        return self.link.apply(mean.clamp(*self.inner))

    def at(self, position: Tensor) -> Tensor:
        """The mean θ there, strictly within the bounds."""
        mean = self.link.invert(position)
        return mean.where(self.link.is_curved, mean.clamp(*self.inner))

    def linearized(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """The working response and its precision: the Gaussian likelihood that has this one's slope there."""
        mean = self.at(position)
        slope = self.link.slope(mean)
        response = (position + (self.mean - mean) / slope).where(self.link.is_curved, self.mean)
        return response, self.weight * slope.square() / self.noise.variance(mean)

    def surprise(self, centre: Tensor, variance: Tensor, mode: Tensor) -> Tensor:
        """The deviance of the plain mean and the prior at their ``mode``. For Gaussians, the squared standard gap."""
        return self.weight * self.noise.deviance(self.mean, self.at(mode)) + (mode - centre).square() / variance

    @torch.no_grad()
    def skewness(self, mode: Tensor, deviation: Tensor) -> Tensor:
        """Of a posterior with that ``mode`` and standard ``deviation``, from the log-likelihood's third derivative."""
        below, here, above = (self.linearized(mode + side * deviation / 2)[1] for side in (-1, 0, 1))
        bending = self.link.slope_derivatives(self.at(mode))[0] * deviation - 2 * (above / below).log().nan_to_num(0)
        return (here * deviation.square() * bending).clamp(-_MOST_SKEWNESS, _MOST_SKEWNESS)

    def mode(self, centre: Tensor, variance: Tensor, position: Tensor, steps: int) -> Tensor:
        """Under a Gaussian prior, by Fisher scoring from that ``position``."""
        curved = self.link.is_curved
        for _ in range(steps):
            response, precision = self.linearized(position)
            pull = precision * (response - position) + (centre - position) / variance
            # A curved link's likelihood steepens toward a mean that is far off, where plain steps would swing.
            steepness = (1 + (response - position).abs() * curved).sqrt()
            step = pull / (precision * steepness + 1 / variance)
            position = position + step.clamp(-_LONGEST_STEP, _LONGEST_STEP).where(curved, step)
        return position
