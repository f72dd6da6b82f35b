"""What a person wants to know about one estimate: what the advice was worth, where it erred, and how far ε is."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_gaussadv.advice import Advice, advised_matrix
from torch_gaussadv.common.linalg import diagonal, eye_like, outer
from torch_gaussadv.common.seeding import seeded
from torch_gaussadv.estimate import Estimate
from torch_gaussadv.gaussians.gaussian import Gaussian
from torch_gaussadv.gaussians.low_rank import LowRank
from torch_gaussadv.gaussians.new_rows import NewRows
from torch_gaussadv.learning.schedule import advice_free_samples
from torch_gaussadv.modules import TestAndOptimize
from torch_gaussadv.moments import Moments
from torch_gaussadv.problems.no_advice import fit_without_advice

from .baselines import ledoit_wolf

_FOLDS = 5
_MOST_ROWS = 20_000
_MOST_INCOMPLETE_ROWS = 500
_MOST_WIDE_ROWS = 100
# Each of these estimates costs many fits, which past this dimension would take minutes.
_LARGEST_ASSESSED_DIM = 300
_LARGEST_SIMULATED_DIM = 100
# The simulated sizes run from the best saving that advice can bring to several times the advice-free count.
_BEST_SAVING = 30
_GROWTH = 1.2
_SIZES_TRIED = 28
_TRIALS = 3


class Gain(NamedTuple):
    """Nats for each held-out row, and the standard error of that over the folds."""

    value: float
    error: float


def correlations(covariance: Tensor) -> Tensor:
    variance = diagonal(covariance)
    matrix = (covariance / outer(variance.sqrt())).clamp(-1, 1)
    return matrix.where(eye_like(matrix) == 0, 1)


def _standardised_ledoit_wolf(rows: Tensor) -> Advice | None:
    scale = (rows - rows[:, :1]).std(1)
    if not (scale > 0).all():
        return None
    plain = ledoit_wolf(rows / scale[:, None])
    return Advice(plain.mean * scale, advised_matrix(plain) * outer(scale))


def _can_assess(rows: Tensor, advice: Advice) -> bool:
    if len(rows) < _FOLDS:
        return False
    if rows.shape[-1] <= _LARGEST_ASSESSED_DIM:
        return True
    return isinstance(advice.covariance, LowRank) and len(rows) <= _MOST_WIDE_ROWS and not rows.isnan().any()


def advice_gain(estimator: TestAndOptimize, rows: Tensor, advice: Advice, weights: Tensor | None = None) -> Gain | None:
    """Cross-validated log-likelihood per row, over that of Ledoit–Wolf on standardised columns.

    Ledoit–Wolf takes no weights or missing cells, is not robust, and is dense. There the baseline is the library's
    own fit without advice.
    """
    if not _can_assess(rows, advice):
        return None
    options = estimator.options
    incomplete = bool(rows.isnan().any())
    most = _MOST_INCOMPLETE_ROWS if incomplete else _MOST_ROWS
    order = torch.randperm(len(rows), generator=seeded(0))[: min(len(rows) // _FOLDS * _FOLDS, most)]
    size = len(order) // _FOLDS
    turned = order[(torch.arange(len(order)) + size * torch.arange(_FOLDS)[:, None]) % len(order)]
    held = rows[turned[:, :size]]
    train = rows[turned[:, size:]]
    train_weights = None if weights is None else weights[turned[:, size:]]
    if train.isnan().all(1).any():
        return None
    if weights is None and not (incomplete or options.robust) and rows.shape[-1] <= _LARGEST_ASSESSED_DIM:
        baseline = _standardised_ledoit_wolf(train)
    else:
        baseline = fit_without_advice(train, weights=train_weights, allow_missing=incomplete, robust=options.robust)
    if baseline is None:
        return None
    advised = estimator.optimize(train, advice, weights=train_weights)
    ours, theirs = (NewRows.read(held, Gaussian.of(fit), None).log_prob for fit in (advised, baseline))
    shares = torch.ones_like(ours) if weights is None else weights[turned[:, :size]]
    gains = ((ours - theirs) * shares).mean(-1) / shares.mean()
    if options.robust:
        # The outliers that both fits ignored must not decide between them.
        gains = (ours - theirs).median(-1).values
    centre = gains.median() if options.robust else gains.mean()
    return Gain(float(centre), float(gains.std() / _FOLDS**0.5)) if gains.isfinite().all() else None


def column_errors(columns: list[str], advice: Advice, estimate: Estimate, count: int = 3) -> list[dict[str, object]]:
    """The columns whose own distribution the estimate moved furthest from the advice, in KL."""
    scale = Gaussian.of(advice).covariance.variance.sqrt()
    shift = (estimate.mean - advice.mean) / scale
    ratio = estimate.variance.sqrt() / scale
    worst = (shift.square() + ratio.square() - 2 * ratio.log()).argsort(descending=True, stable=True)[:count]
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
