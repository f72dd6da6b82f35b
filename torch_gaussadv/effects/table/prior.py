"""Each cell's prior from all the other cells: a generalised linear mixed model, by penalised quasi-likelihood."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...common.linalg import matvec, rounding_noise, safe_reciprocal
from ...common.tensors import constant
from .cells import by_level, total
from .design import Design
from .likelihood import Likelihood
from .solver import solve
from .variances import Scores, next_variances

_STEPS = 10
_NEWTON_STEPS = 2
_PROPORTION_STEPS = 5
# Over the variance of a column's responses: a prior variance that says nothing.
_FLAT = 1e4
# The slopes on advice that is useless, and on advice that is right.
_SLOPES = (0.0, 1.0)
# The shapes of the variances' priors: a term or a covariate may well be absent, but the groups themselves differ.
_TERM_SHAPE, _GROUP_SHAPE = 0.3, 1.0
# Advice counts as at most this many times the plain means' range from its own median, so one slip cannot tilt the line.
_WILDEST_ADVICE = 1.5
# In standard deviations of the gap.
_FAR = 3.0
# Effects on a logarithm or a logit seldom have more than this variance, however little a rare event can tell.
_USUAL_CURVED_VARIANCE = 4.0
# Those of a share that is uniform on [0, 1].
_SHARE_MEAN, _SHARE_PRECISION = 0.5, 12


class Prior(NamedTuple):
    """On the link, (d, G).

    Attributes:
        regression: the covariates' part of the ``mean``, with no cell left out.
        position: the mode of the posterior under it.
        components: (d, terms + 1), the variance of each term of the design, and last that of the groups themselves.
    """

    mean: Tensor
    variance: Tensor
    regression: Tensor
    position: Tensor
    components: Tensor


def _average(values: Tensor, seen: Tensor) -> Tensor:
    return total(values * seen) / total(seen)


def advised_effects(likelihood: Likelihood, advice: Tensor) -> tuple[Tensor, Tensor]:
    """On the link: the ``advice`` less its average, and that average."""
    seen, plain = likelihood.weight > 0, likelihood.position(likelihood.mean)
    # About its median, so that advice which all groups share says exactly nothing of their differences.
    said = likelihood.position(advice)
    middle = said.quantile(0.5, -1, keepdim=True)
    reach = _WILDEST_ADVICE * (plain.amax(-1, keepdim=True) - plain.amin(-1, keepdim=True))
    said = (said - middle).clamp(-reach, reach) * ((said - middle).abs() > rounding_noise(said) * middle.abs())
    return said - _average(said, seen), middle + _average(said, seen)


def _covariates(likelihood: Likelihood, advice: Tensor | None, scores: Tensor | None) -> tuple[Tensor, Tensor]:
    """A constant, the advice and the scores, (d, G, p); and the prior means of their slopes, (d, p)."""
    seen = likelihood.weight > 0
    plain = likelihood.position(likelihood.mean)
    covariates, slopes = [torch.ones_like(plain)[..., None]], [_average(plain, seen)]
    if advice is not None:
        effects, level = advised_effects(likelihood, advice)
        covariates.append(effects[..., None])
        slopes = [level, torch.ones_like(level)]
    if scores is not None:
        covariates.append(scores)
        slopes.append(torch.zeros_like(scores[:, 0]))
    return torch.cat(covariates, -1), torch.cat(slopes, -1)


def _with_proportional_errors(likelihood: Likelihood, prior: Prior) -> Prior:
    """A large predicted effect errs more than a small one: by a share of its square, which all cells have in common."""
    response, precision = likelihood.linearized(prior.position)
    size = (prior.mean - _average(prior.mean, precision > 0)).square()
    share = size.new_zeros(())
    for _ in range(_PROPORTION_STEPS):
        inverse = precision / (1 + precision * (prior.variance + share * size))
        squares = ((response - prior.mean).square() * inverse).clamp_max(_FAR**2)
        score = (size * inverse * (squares - 1)).sum()
        share = (share + score / ((size * inverse).square().sum() + 1)).clamp(0, 1)
    return prior._replace(variance=prior.variance + share * size)


def pooled_with(likelihood: Likelihood, prior: Prior, advice: Tensor, uncertainty: Tensor) -> Prior:
    """Advice with an ``uncertainty`` (d, G) is a prior too. Each column regresses on the way from it to the model's."""
    inside = advice.clamp(*likelihood.inner)
    stated, stated_variance = likelihood.position(inside), uncertainty / likelihood.link.slope(inside).square()
    response, precision = likelihood.linearized(prior.position)
    change = prior.mean - stated
    weighted = change * precision / (1 + precision * prior.variance)
    seen = total(weighted * (response - stated)) + _SHARE_PRECISION * _SHARE_MEAN
    share = (seen / (total(weighted * change) + _SHARE_PRECISION)).clamp(0, 1)
    return prior._replace(mean=stated + share * change, variance=prior.variance**share * stated_variance ** (1 - share))


def fit_prior(likelihood: Likelihood, design: Design, advice: Tensor | None, scores: Tensor | None = None) -> Prior:
    """``advice`` (d, G) has predicted means, and ``scores`` (d, G, r) further covariates."""
    terms, seen, position = design.terms, likelihood.weight > 0, likelihood.position(likelihood.mean)
    covariates, slopes = _covariates(likelihood, advice, scores)
    # The variances are those of the terms, of the slopes, and last of the groups. Each owns some of the effects.
    sizes = [*(term.size for term in terms), *[1] * slopes.shape[-1], position.shape[-1]]
    owner = torch.repeat_interleave(torch.tensor(sizes, device=position.device))
    order = torch.arange(len(sizes), device=position.device)
    is_level, is_slope = order == len(terms), (order == len(terms) + 1) & (advice is not None)
    shapes = constant([_TERM_SHAPE] * (len(sizes) - 1) + [_GROUP_SHAPE], position)
    level = _average(position, seen)
    usual = torch.full_like(level, _USUAL_CURVED_VARIANCE).where(likelihood.link.is_curved, torch.inf)

    spread = _average((position - level).square() + safe_reciprocal(likelihood.linearized(level)[1]), seen)
    flat = _FLAT * spread + (level - slopes[:, :1]).square()
    variances = flat.where(is_level, spread / (len(terms) + 1)).masked_fill(is_slope, 1)
    influence = torch.ones_like(position)
    for step in range(_STEPS + 1):
        response, precision = likelihood.linearized(position)
        own, offset = variances[:, -1:], matvec(covariates, slopes)
        weights = influence * precision / (1 + precision * own)
        found = solve(terms, response - offset, weights, covariates, variances[:, :-1])
        # Leaving a cell out, in closed form.
        residual = response - offset - found.fitted
        free = (1 - weights * found.variance).clamp_min(torch.finfo(weights.dtype).eps)
        mean, variance = response - residual / free, found.variance / free + own
        position = likelihood.mode(mean, variance, position, _NEWTON_STEPS)
        if step == _STEPS:
            break

        # The groups' own effects are heavy-tailed, so a cell far from its prior says less of the others.
        influence = _FAR**2 / likelihood.surprise(mean, variance, position).clamp_min(_FAR**2)
        each = variances[:, owner[: -sizes[-1]]]
        a = torch.cat([found.effects / each, weights * residual], -1)
        b = torch.cat([(1 - found.remaining / each).clamp_min(0) / each, weights * free], -1)
        sums = by_level(torch.stack([a * a, a * b, b, b * b], -1), owner, len(sizes)).permute(2, 1, 0)
        new = next_variances(variances.mT, Scores(*sums), shapes, usual, sums.new_zeros(1, 1, 1))[0].mT
        if advice is None:
            new = flat.where(is_level, new)
        else:
            at, centres = [len(terms) + 1], constant(_SLOPES, a) - slopes[None, :, 1:2]
            spreads, moves = next_variances(variances.mT[at], Scores(*sums[:, at]), shapes[at], usual, centres)
            new, slopes = spreads.mT.where(is_slope, new), slopes + moves.mT * is_slope[len(terms) : -1]
        # Terms that explain the same thing would overshoot together, so each goes half of the way.
        variances = (variances * new).sqrt()

    for held in design.folds:
        outside = solve(terms, response - offset, weights * ~held, covariates, variances[:, :-1])
        mean, variance = (offset + outside.fitted).where(held, mean), (outside.variance + own).where(held, variance)
    components = torch.cat([variances[:, : len(terms)], own], -1)
    return _with_proportional_errors(likelihood, Prior(mean, variance, offset + found.regression, position, components))
