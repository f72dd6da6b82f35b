"""What a person wants to know about one estimate: what the advice was worth, where it erred, and how far ε is."""

import torch
from torch import Tensor

from torch_gaussadv.advice import Advice, advised_matrix
from torch_gaussadv.common.linalg import outer
from torch_gaussadv.common.seeding import seeded
from torch_gaussadv.estimate import Estimate
from torch_gaussadv.gaussians.gaussian import Gaussian
from torch_gaussadv.learning.schedule import advice_free_samples
from torch_gaussadv.modules import TestAndOptimize
from torch_gaussadv.moments import Moments

from ..fitting.losses import cross_entropy
from .baselines import ledoit_wolf

_FOLDS = 5
_MOST_ROWS = 20_000
# Each of these estimates costs many fits, which past this dimension would take minutes.
_LARGEST_ASSESSED_DIM = 300
_LARGEST_SIMULATED_DIM = 100
# The simulated sizes run from the best saving that advice can bring to several times the advice-free count.
_BEST_SAVING = 30
_GROWTH = 1.2
_SIZES_TRIED = 28
_TRIALS = 3


def advice_gain(estimator: TestAndOptimize, rows: Tensor, advice: Advice) -> float | None:
    """Cross-validated log-likelihood per row, over that of Ledoit–Wolf on standardised columns."""
    if len(rows) < _FOLDS or rows.shape[-1] > _LARGEST_ASSESSED_DIM:
        return None
    rows = rows[torch.randperm(len(rows), generator=seeded(0))[: min(len(rows) // _FOLDS * _FOLDS, _MOST_ROWS)]]
    size = len(rows) // _FOLDS
    turned = rows[(torch.arange(len(rows)) + size * torch.arange(_FOLDS)[:, None]) % len(rows)]
    held = Moments.from_samples(turned[:, :size])
    train = turned[:, size:]
    scale = (train - train[:, :1]).std(1)
    if not (scale > 0).all():
        return None
    plain = ledoit_wolf(train / scale[:, None])
    query = Advice(held.mean, held.covariance)
    baseline = Advice(plain.mean * scale, advised_matrix(plain) * outer(scale))
    gain = (cross_entropy(query, baseline) - cross_entropy(query, estimator.optimize(train, advice))).mean()
    return float(gain) if gain.isfinite() else None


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
    """Further rows until ε is certified: by simulation with the estimate as the truth, and without any advice."""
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
    enough = estimator(moments, advice).tv_bound.median(0).values <= options.epsilon
    return int(sizes[enough][0]) - n if enough.any() else None, max(free - n, 0)
