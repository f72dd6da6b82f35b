"""Henderson's mixed-model equations, for every column at once. No matrix over pairs of groups is built."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...common.linalg import diagonal
from ...common.tensors import chunk_size
from .cells import by_level
from .design import Term


class Solution(NamedTuple):
    """The posterior of a linear model.

    Attributes:
        fitted, variance: (d, G), of the sum of all effects in each cell.
        regression: (d, G), the covariates' part of it.
        effects, remaining: (d, levels), for the terms' levels and then the covariates: each effect's posterior mean,
            and its posterior variance.
    """

    fitted: Tensor
    variance: Tensor
    regression: Tensor
    effects: Tensor
    remaining: Tensor


def _inverse(matrix: Tensor) -> Tensor:
    return torch.cholesky_inverse(torch.linalg.cholesky_ex(matrix).L)


def _solve_terms(terms: Sequence[Term], variances: Tensor, weights: Tensor, sides: Tensor) -> Solution:
    """For several responses, the ``sides`` (d, G, m). ``fitted`` and ``effects`` get that last axis too."""
    if not terms:
        return Solution(0 * sides, 0 * weights, 0 * weights, sides[:, :0], weights[:, :0])
    (_, own, size), others = terms[0], terms[1:]
    weighted = weights[..., None] * sides
    # The largest term's block is diagonal, so it is absorbed first.
    remaining = 1 / (by_level(weights, own, size) + 1 / variances[:, :1])
    effects = by_level(weighted, own, size) * remaining[..., None]
    if not others:
        return Solution(effects[:, own], remaining[:, own], 0 * weights, effects, remaining)

    sizes = own.new_tensor([term.size for term in others])
    width = sum(term.size for term in others)
    levels = torch.stack([term.levels for term in others]) + (sizes.cumsum(0) - sizes)[:, None]
    pairs, crossings = levels[:, None] * width + levels, own * width + levels

    def table(index: Tensor, n_rows: int) -> Tensor:
        repeated = weights.repeat(1, index.numel() // len(own))
        return by_level(repeated, index.flatten(), n_rows * width).unflatten(1, (n_rows, width))

    cross = table(crossings, size)
    passed = cross * remaining[..., None]
    prior = torch.diag_embed((1 / variances[:, 1:]).repeat_interleave(sizes, -1))
    covariance = _inverse(table(pairs, width) + prior - cross.mT @ passed)
    dense = covariance @ (by_level(weighted.repeat(1, len(others), 1), levels.flatten(), width) - cross.mT @ effects)
    effects = effects - passed @ dense
    coupling = passed @ covariance
    remaining = remaining + (coupling * passed).sum(-1)
    variance = remaining[:, own] + covariance.flatten(1)[:, pairs].sum((1, 2))
    return Solution(
        fitted=effects[:, own] + dense[:, levels].sum(1),
        variance=variance - 2 * coupling.flatten(1)[:, crossings].sum(1),
        regression=0 * weights,
        effects=torch.cat([effects, dense], 1),
        remaining=torch.cat([remaining, diagonal(covariance)], 1),
    )


def _solve(terms: Sequence[Term], response: Tensor, weights: Tensor, covariates: Tensor, variances: Tensor) -> Solution:
    """The covariates are regressed on the terms, and the response on what that leaves of them."""
    sides = torch.cat([response[..., None], covariates], -1)
    found = _solve_terms(terms, variances[:, : len(terms)], weights, sides)
    left = sides - found.fitted
    products = (covariates * weights[..., None]).mT @ left
    covariance = _inverse(products[..., 1:] + torch.diag_embed(1 / variances[:, len(terms) :]))
    slopes = covariance @ products[..., :1]

    def spread(x: Tensor) -> Tensor:
        return (x[..., 1:] @ covariance * x[..., 1:]).sum(-1)

    return Solution(
        fitted=(found.fitted[..., :1] + left[..., 1:] @ slopes)[..., 0],
        variance=found.variance + spread(left),
        regression=(covariates @ slopes)[..., 0],
        effects=torch.cat([found.effects[..., :1] - found.effects[..., 1:] @ slopes, slopes], 1)[..., 0],
        remaining=torch.cat([found.remaining + spread(found.effects), diagonal(covariance)], 1),
    )


def solve(terms: Sequence[Term], response: Tensor, weights: Tensor, covariates: Tensor, variances: Tensor) -> Solution:
    """``response`` (d, G) = the terms' effects + ``covariates`` (d, G, p) · slopes + noise of precision ``weights``.

    ``variances`` (d, len(terms) + p) are those of the effects and the slopes, whose prior means are 0.
    """
    sizes = [term.size for term in terms]
    step = chunk_size(response.device, covariates[0].numel() + sum(sizes) * sum(sizes[1:]))
    pieces = zip(*(x.split(step) for x in (response, weights, covariates, variances)), strict=True)
    return Solution(*map(torch.cat, zip(*(_solve(terms, *piece) for piece in pieces), strict=True)))
