"""Exact advice, spoiled by a chosen amount and in a chosen way."""

import math

import torch
from torch import Tensor

from torch_gaussadv.advice import Advice
from torch_gaussadv.common.checks import require_choice
from torch_gaussadv.common.linalg import outer, symmetrize
from torch_gaussadv.common.seeding import normal, seeded
from torch_gaussadv.common.tensors import place, portable
from torch_gaussadv.gaussians.covariance import Full

from .known_truths import Tasks

CORRUPTIONS = ("sparse", "dense", "low_rank", "adversarial")
# A sparse error touches one in this many means, or entries of the covariance.
_MEAN_SPARSITY = 50
_MATRIX_SPARSITY = 100
# Two entries can cancel when the matrix is made symmetric, and a zero matrix cannot be scaled.
_NOT_ZERO = 1e-12


def _few(generator: torch.Generator, n_tasks: int, size: int, count: int) -> Tensor:
    values = normal(generator, n_tasks, size)
    return torch.zeros_like(values).scatter_(1, values.abs().topk(count).indices, 1) * values.sign()


def _vector(way: str, generator: torch.Generator, n_tasks: int, dim: int) -> Tensor:
    if way == "sparse":
        return _few(generator, n_tasks, dim, max(dim // _MEAN_SPARSITY, 1))
    if way == "low_rank":
        return normal(generator, n_tasks, 2) @ normal(generator, 2, dim)
    # Equal sizes with random signs are the paper's hard case: the most ℓ1 for the ℓ2.
    return normal(generator, n_tasks, dim) if way == "dense" else normal(generator, n_tasks, dim).sign()


def _matrix(way: str, generator: torch.Generator, n_tasks: int, dim: int) -> Tensor:
    if way == "sparse":
        return (
            symmetrize(_few(generator, n_tasks, dim**2, max(dim**2 // _MATRIX_SPARSITY, 1)).view(-1, dim, dim))
            + _NOT_ZERO
        )
    if way == "low_rank":
        return outer(normal(generator, n_tasks, dim))
    dense = symmetrize(normal(generator, n_tasks, dim, dim))
    return dense if way == "dense" else dense.sign()


def corrupt(tasks: Tasks, way: str, size: float, seed: int = 0) -> Advice:
    """Advice whose whitened mean error, covariance log-error, or the two together, has ℓ2 norm ``size``."""
    require_choice(way, CORRUPTIONS, "the corruption")
    generator = seeded(seed)
    n_tasks, dim = tasks.mean.shape
    size /= math.sqrt(2) if tasks.kind == "joint" else 1
    direction = torch.nn.functional.normalize(_vector(way, generator, n_tasks, dim), dim=-1)
    shift = place(direction, tasks.mean.device) * (0 if tasks.kind == "covariance" else size)
    if tasks.covariance is None:
        return Advice(tasks.mean + shift)
    error = place(_matrix(way, generator, n_tasks, dim), tasks.mean.device)
    truth = Full.checked(tasks.covariance)
    factor = portable(torch.linalg.matrix_exp, -size * error / torch.linalg.matrix_norm(error, keepdim=True))
    return Advice(tasks.mean + truth.restore_vector(shift), symmetrize(truth.restore_scatter(factor)))
