"""What a person wants to know about one estimate: what the advice gained, where it erred, and how far ε is."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gaussadv.advice import Advice, advised_columns
from torch_gaussadv.common.seeding import seeded
from torch_gaussadv.data.draws import Draws, all_but_a_fifth
from torch_gaussadv.data.groups import Groups
from torch_gaussadv.data.moments import Moments
from torch_gaussadv.estimate import Estimate
from torch_gaussadv.gaussians.gaussian import Gaussian
from torch_gaussadv.gaussians.low_rank import LowRank
from torch_gaussadv.gaussians.new_rows import NewRows
from torch_gaussadv.learning.schedule import advice_free_samples
from torch_gaussadv.modules import TestAndOptimize
from torch_gaussadv.problems.no_advice import fit_without_advice
from torch_gaussadv.training.evaluation.advice_free import AdviceFree
from torch_gaussadv.training.evaluation.evaluator import with_advice
from torch_gaussadv.training.evaluation.noise import UnitNoise

_FOLDS = 5
_MOST_ROWS = 20_000
_MOST_INCOMPLETE_ROWS = 500
_MOST_WIDE_ROWS = 100
# A row with a smaller p-value is an outlier.
_OUTLYING = 1e-6
# Each of these estimates costs many fits, which past this dimension would take minutes.
_LARGEST_ASSESSED_DIM = 300
_LARGEST_SIMULATED_DIM = 100
# The simulated sizes run from the best saving that advice can bring to several times the advice-free count.
_BEST_SAVING = 30
_GROWTH = 1.2
_SIZES_TRIED = 28
_TRIALS = 3
_MOST_WRONG = 3


class Gain(NamedTuple):
    """Nats for each held-out row, and how far its 95% interval reaches toward 0. It is clear if it exceeds that."""

    value: float
    error: float


def _is_too_costly(rows: Tensor, advice: Advice) -> bool:
    if rows.shape[-1] <= _LARGEST_ASSESSED_DIM:
        return False
    return not isinstance(advice.covariance, LowRank) or len(rows) > _MOST_WIDE_ROWS or bool(rows.isnan().any())


def _inliers(rows: Tensor, weights: Tensor) -> Tensor:
    """The outliers that a robust fit ignores must not decide between two such fits."""
    options = {"allow_missing": bool(rows.isnan().any()), "robust": True, "validate": False}
    scored = NewRows.read(rows, Gaussian.of(fit_without_advice(rows, weights=weights, **options)), None)
    return torch.special.gammaincc(scored.observed.sum(-1).double() / 2, scored.distances / 2) > _OUTLYING


def gain_or_reason(
    estimator: TestAndOptimize, rows: Tensor, advice: Advice, weights: Tensor | None = None
) -> Gain | str:
    """Cross-validated log-likelihood per row over that of the best estimate without advice, or why there is none."""
    if _is_too_costly(rows, advice):
        return "there are too many columns"
    rows = rows.detach().cpu().double()
    weights = torch.ones_like(rows[:, 0]) if weights is None else weights.cpu()
    (kept,) = ((weights > 0) & ~rows.isnan().all(-1)).nonzero(as_tuple=True)
    if len(kept) < _FOLDS:
        return "there are too few rows"
    most = _MOST_INCOMPLETE_ROWS if rows.isnan().any() else _MOST_ROWS
    kept = kept[torch.randperm(len(kept), generator=seeded(0), device="cpu")[:most]]
    group = replace(Groups.from_list([rows[kept]]), columns=advised_columns(advice))
    n = int(all_but_a_fifth(group.sizes))
    n_folds = len(kept) // (len(kept) - n)
    robust = estimator.options.robust
    scored = _inliers(group.rows, weights[kept]) if robust else None
    draws = Draws(group, n, n_folds, weights=weights[kept], n_held=len(kept), scored=scored)
    # With one group, its folds are the units.
    folds = torch.arange(n_folds, device="cpu")
    free, fitness = AdviceFree(draws, folds, robust).at(n)
    if fitness.reason is not None:
        return fitness.reason
    gains = (free - draws.score(with_advice(advice, estimator)).loss)[~fitness.wild]
    if not gains.isfinite().all():
        return "an estimate from some of the rows is singular"
    noise = UnitNoise(folds[~fitness.wild])
    value, low, high = noise.interval(noise.resample(gains))
    return Gain(value, value - low if value > 0 else high - value)


def column_errors(columns: list[str], advice: Advice, estimate: Estimate) -> list[dict[str, object]]:
    """The columns whose own distribution the estimate moved furthest from the advice, in KL."""
    scale = Gaussian.of(advice).covariance.variance.sqrt()
    shift = (estimate.mean - advice.mean) / scale
    ratio = estimate.variance.sqrt() / scale
    worst = (shift.square() + ratio.square() - 2 * ratio.log()).argsort(descending=True, stable=True)[:_MOST_WRONG]
    return [
        {"column": columns[i], "mean_shift": float(shift[i]), "deviation_ratio": float(ratio[i])}
        for i in worst.tolist()
    ]


def more_samples(estimator: TestAndOptimize, advice: Advice, estimate: Estimate) -> tuple[int | None, int]:
    """Further rows until ε is certified: by simulation with the estimate as the truth, and without any advice.

    The first is never the larger, since the empirical estimate is always there to fall back on.
    """
    n = int(estimate.n_samples)
    dim = len(estimate.mean)
    options = estimator.options
    free = advice_free_samples("joint", dim, options.epsilon, options.delta)
    if estimate.tv_bound <= options.epsilon:
        return 0, max(free - n, 0)
    if dim > _LARGEST_SIMULATED_DIM or estimate.rank < dim:
        return None, max(free - n, 0)
    sizes = (max(n, free // _BEST_SAVING) * _GROWTH ** torch.arange(1, _SIZES_TRIED + 1)).ceil().long()
    moments = Moments.simulate(sizes.expand(_TRIALS, -1), estimate.mean, estimate.covariance, generator=seeded(0))
    plain = TestAndOptimize(epsilon=options.epsilon, delta=options.delta)
    enough = plain(moments, advice).tv_bound.median(0).values <= options.epsilon
    needed = min(int(sizes[enough][0]), free) if enough.any() else free
    return max(needed - n, 0), max(free - n, 0)
