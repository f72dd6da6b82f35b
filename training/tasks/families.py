"""Synthetic task families with known truth."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torch_gaussadv.common.checks import require_choice
from torch_gaussadv.common.linalg import symmetrize
from torch_gaussadv.common.seeding import normal, seeded
from torch_gaussadv.lower_bounds import block_rotations, sign_codes
from torch_gaussadv.problems.options import KINDS

from .known_truths import Tasks

_TEACHER_WIDTH = 8
# Large enough for the teacher's tanh to bend.
_TEACHER_GAIN = 1.5
# The noise's scales have a stream of their own, this far from the network's.
_SCALE_SEEDS = 2**30


class Family:
    """A distribution over tasks."""

    def sample(self, n_tasks: int, seed: int = 0, shift: float = 0.0) -> Tasks:
        """Draw tasks. ``shift`` moves every feature by that many standard deviations."""
        raise NotImplementedError


@dataclass
class SyntheticFamily(Family):
    """The mean, the matrix logarithm of the covariance, or both, are a random network of the features plus surprises.

    Args:
        kind: ``"mean"`` (identity covariance), ``"covariance"`` (zero mean) or ``"joint"``.
        signal: the typical ℓ2 (Frobenius) norm of the part that the features explain.
        noise: that of a dense part that they do not.
        jump_share: the chance that a coordinate's mean, or its log variance, jumps in a task.
        jump_size: the standard deviation of a jump.
        seed: of the network.
        noise_spread: the standard deviation of the dense part's log scale in the mean. It follows the features: half
            of its variance is common to a task's coordinates, and the rest is each one's own.
    """

    kind: str = "mean"
    dim: int = 100
    n_features: int = 6
    signal: float = 2.0
    noise: float = 0.1
    jump_share: float = 0.03
    jump_size: float = 1.0
    seed: int = 0
    noise_spread: float = 0.0

    def __post_init__(self) -> None:
        require_choice(self.kind, KINDS, "kind")
        if self.dim < 1 or self.n_features < 1:
            raise ValueError(f"dim and n_features must be at least 1, not {self.dim} and {self.n_features}")

    def noise_scales(self, features: Tensor) -> Tensor:
        """The standard deviations (T, d) of the mean's dense part. No predictor can be surer than that."""
        directions = normalize(normal(seeded(2 * self.seed + _SCALE_SEEDS), 1 + self.dim, self.n_features), dim=-1)
        logs = self.noise_spread * features @ (directions[:1] + directions[1:]).mT / math.sqrt(2)
        return self.noise * logs.exp() / math.sqrt(self.dim)

    def sample(self, n_tasks: int, seed: int = 0, shift: float = 0.0) -> Tasks:
        teacher = seeded(2 * self.seed)
        generator = seeded(2 * seed + 1)
        dim = self.dim
        features = normal(generator, n_tasks, self.n_features) + shift
        weights = normal(teacher, self.n_features, _TEACHER_WIDTH) * _TEACHER_GAIN / math.sqrt(self.n_features)
        hidden = (features @ weights + normal(teacher, _TEACHER_WIDTH) / 2).tanh() / math.sqrt(_TEACHER_WIDTH / 2)

        def smooth(size: int, scales: Tensor | float) -> Tensor:
            explained = hidden @ normal(teacher, _TEACHER_WIDTH, size)
            return self.signal * explained / math.sqrt(size) + scales * normal(generator, n_tasks, size)

        def jumps() -> Tensor:
            chance = torch.rand(n_tasks, dim, generator=generator, dtype=torch.float64, device="cpu")
            return (chance < self.jump_share) * self.jump_size * normal(generator, n_tasks, dim)

        mean = features.new_zeros(n_tasks, dim)
        if self.kind != "covariance":
            mean = smooth(dim, self.noise_scales(features)) + jumps()
        if self.kind == "mean":
            return Tasks(self.kind, features, mean)
        logarithm = math.sqrt(2) * symmetrize(smooth(dim**2, self.noise / dim).view(-1, dim, dim))
        logarithm = logarithm + torch.diag_embed(jumps())
        return Tasks(self.kind, features, mean, symmetrize(torch.linalg.matrix_exp(logarithm)))


@dataclass
class SignCodeFamily(Family):
    """The paper's hard means, at ℓ1 distance ``l1_error`` from zero. The features say nothing about them."""

    dim: int = 100
    l1_error: float = 4.0
    epsilon: float = 0.1

    def sample(self, n_tasks: int, seed: int = 0, shift: float = 0.0) -> Tasks:
        generator = seeded(seed)
        mean = sign_codes(n_tasks, self.dim, self.l1_error, self.epsilon, generator=generator)
        return Tasks("mean", normal(generator, n_tasks, 1) + shift, mean)


@dataclass
class BlockRotationFamily(Family):
    """The paper's hard covariances, within ℓ1 distance ``l1_error`` of I. The features say nothing about them."""

    dim: int = 20
    l1_error: float = 10.0
    epsilon: float = 0.1

    def sample(self, n_tasks: int, seed: int = 0, shift: float = 0.0) -> Tasks:
        generator = seeded(seed)
        covariance = block_rotations(n_tasks, self.dim, self.l1_error, self.epsilon, generator=generator)
        return Tasks(
            "covariance", normal(generator, n_tasks, 1) + shift, torch.zeros_like(covariance[:, 0]), covariance
        )
