"""What the other columns say of a cell: their scores along the directions that stand out of the noise."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ...common.linalg import eigenvalues, eigh, safe_divide, safe_reciprocal, safe_root, safe_rsqrt
from .cells import GroupedRows, LazyRows, by_level, pieces, total
from .design import Design
from .likelihood import Likelihood
from .posterior import fit_posterior
from .prior import Prior, fit_prior

_FOLDS = 4
_MOST_FACTORS = 24
# In standard deviations. One cell must not make a direction.
_CLIP = 6
# A term's levels have less noise than the groups, and count this many times as much in finding the directions.
_LEVEL_WEIGHT = 2
# No score, and no column given the scores, has less than this share of its noise.
_LEAST_NOISE = 1e-4


class Factors(NamedTuple):
    """For each column, from the columns of the other folds. Noise is in units of the plain mean's.

    Attributes:
        scores: (d, G, r), their posterior means.
        explained: (d, 1), the share of the noise's variance that it has in common with theirs.
        noise, uncertainty: (d, G), the posterior mean and variance of that common part.
    """

    scores: Tensor
    explained: Tensor
    noise: Tensor
    uncertainty: Tensor


def _standardized(x: Tensor) -> Tensor:
    return safe_divide(x, safe_root(x.square().mean(-1, keepdim=True)))


def _rank(matrix: Tensor) -> int:
    """Noise of variance 1 alone has singular values up to √rows + √columns (Marchenko and Pastur)."""
    rows, columns = matrix.shape
    gram = matrix @ matrix.mT if rows <= columns else matrix.mT @ matrix
    return int((eigenvalues(gram.detach()) > (rows**0.5 + columns**0.5) ** 2).sum())


def _directions(matrices: Tensor, rank: int) -> Tensor:
    """The leading left singular vectors, through the smaller Gram matrix."""
    if matrices.shape[-2] <= matrices.shape[-1]:
        return eigh(matrices @ matrices.mT)[1][..., -rank:]
    return normalize(matrices @ eigh(matrices.mT @ matrices)[1][..., -rank:], dim=-2)


def fit_factors(
    rows: LazyRows, variance: Tensor, likelihood: Likelihood, prior: Prior, design: Design
) -> Factors | None:
    """``variance`` (d, G) is that of the ``rows``. ``None`` if no direction stands out."""
    response, precision = likelihood.linearized(prior.position)
    noise_share = (precision > 0) / (1 + precision * total(prior.components))
    gaps = ((response - prior.regression) * safe_root(precision * noise_share)).clamp(-_CLIP, _CLIP)
    levels = [by_level(gaps, term.levels, term.size) / term.levels.bincount().to(gaps).sqrt() for term in design.terms]
    views = [_standardized(x) for x in (gaps, *levels)]
    # Dealt by size, so that the columns' order does not matter. Rare counts tie, and rounding must not decide.
    fold = total(gaps.square())[:, 0].float().argsort(stable=True).argsort() % _FOLDS
    others = fold != fold.unique()[:, None]
    if (rank := min(max(map(_rank, views)), _MOST_FACTORS, int(others.sum(-1).min()))) == 0:
        return None
    directions = _directions(
        torch.cat([views[0], *(_LEVEL_WEIGHT * x for x in views[1:])], -1) * others[..., None], rank
    )

    dof = rows.cells.dof
    scale = safe_rsqrt(variance * dof)

    def residuals(x: GroupedRows, columns: Tensor, factor: Tensor) -> Tensor:
        """With the ``scale`` as the factor, their products add up to the correlation of the noise within each cell."""
        return (x.values - x.of_owner(rows.cells.mean[columns])) * x.weights.sqrt() * x.of_owner(factor[columns])

    # The scores' noise is a multiple of what independent columns would give. They are turned to make it uncorrelated.
    loadings = directions.square().mean(-1)[:, None]
    independent = loadings @ noise_share
    inverse = safe_reciprocal(independent)
    along, factor = gaps.new_zeros(len(others) * rank, len(rows.owner)), scale * safe_root(noise_share)
    for j in pieces(rows.dim, rows.owner):
        along.addmm_(directions[:, j].mT.flatten(0, 1), residuals(rows.read(j), j, factor))
    along = along.unflatten(0, (-1, rank)) * safe_root(inverse)[..., rows.owner]
    count = total(loadings @ (noise_share * (dof > 0)) * inverse).clamp_min(1)
    multiples, turn = eigh(along @ along.mT / count)
    multiples = multiples.clamp_min(_LEAST_NOISE)[..., None]
    scores, noise = (directions @ turn).mT @ gaps, multiples * independent
    along = turn.mT @ along / (count * multiples).sqrt()
    (products,) = rows.collect(lambda x, j: [normalize(residuals(x, j, scale), dim=-1) @ along.flatten(0, 1).mT])
    correlations = products.unflatten(1, (-1, rank))[torch.arange(len(fold), device=fold.device), fold]
    # Adjusted, as R² is, for what chance would explain.
    explained, free = total(correlations.square()), safe_divide(total(dof > 0) ** 2, total(safe_reciprocal(dof)))
    kept = (
        1 - rank / (free - rank).clamp_min(1) * (1 - explained).clamp_min(0) * safe_reciprocal(explained)
    ).clamp_min(0)
    correlations = (correlations * safe_root(kept))[..., None]

    precisions = safe_reciprocal(noise)
    own = Likelihood.gaussian(scores.flatten(0, 1), precisions.flatten(0, 1))
    fitted, unknown = (
        x.view_as(scores) for x in fit_posterior([own], [fit_prior(own, design, None)]).moments(own.link)
    )
    # The clearest first, since the slopes in each place share a prior.
    order = (scores.var(-1) / noise.mean(-1)).argsort(-1, descending=True)[..., None]
    return Factors(
        scores=_standardized(fitted - fitted.mean(-1, keepdim=True)).take_along_dim(order, 1)[fold].mT,
        explained=(explained * kept).clamp_max(1 - _LEAST_NOISE),
        noise=(correlations * ((scores - fitted) * safe_root(precisions))[fold]).sum(1),
        uncertainty=(correlations.square() * (unknown * precisions)[fold]).sum(1),
    )
