"""The estimate without advice, and whether its likelihood is fit to compare with."""

import math
from typing import NamedTuple

import torch
from scipy import special
from torch import Tensor

from torch_gaussadv.advice import Advice
from torch_gaussadv.common.devices import CPU, on_device, with_float64
from torch_gaussadv.common.linalg import diagonal, eye_like, outer
from torch_gaussadv.data.draws import Draws, Estimator
from torch_gaussadv.data.groups import Groups
from torch_gaussadv.data.outcomes import Splits
from torch_gaussadv.data.pooling import sum_by
from torch_gaussadv.problems.no_advice import fit_without_advice

from .baselines import standardized_ledoit_wolf

# With fewer rows, an estimate without advice has a singular covariance.
LEAST_FREE_ROWS = 3
# A singular fit has infinite loss, which would spoil even the averages that give it no weight.
SINGULAR_LOSS = 1e12
# In nats a cell behind the reference model. Standard deviations that are all 2.3 times too small lose one.
_MOST_MEAN_EXCESS = 1.0
_LEAST_WILD_EXCESS = 3.0
# Tukey's fence for "far out", in interquartile ranges above the upper quartile.
_FENCE = 3.0
_QUARTILES = (0.25, 0.75)
# The chance that Gaussian rows are said to have heavy tails.
_FALSE_ALARM = 1e-3
# A column is a copy if the others leave less than this share of its variance, and no more than twice its rounding.
_COPY_SHARE = 1e-3
_ROUNDING_MARGIN = 2.0
# Shares of a variance: what is added so that exact copies can be inverted, and the error of floating-point arithmetic.
_RIDGE = 1e-12
_LEAST_ROUNDING = 1e-10


class Fitness(NamedTuple):
    """Whether a baseline can be compared with.

    Attributes:
        wild: a mask of the few groups on which it breaks down. They are set aside, for every source alike.
        reason: why it cannot be compared with at all, or None.
        cause: why it breaks down on the wild groups, if there are any.
    """

    wild: Tensor
    reason: str | None = None
    cause: str | None = None


def _column(groups: Groups, index: Tensor) -> str:
    return f"column {groups.columns[int(index)]!r}" if groups.columns else f"column {int(index)}"


def _rounding(rows: Tensor) -> Tensor:
    """The variance of rounding each column to the smallest step between its values."""
    steps = rows.sort(0).values.diff(dim=0)
    return steps.where(steps > 0, math.inf).amin(0).square() / 12


def find_copy(groups: Groups) -> str | None:
    """Name a column that the others fix up to rounding. Such rows have no density, so a likelihood is arbitrary."""
    is_complete = ~groups.rows.isnan().any(-1, keepdim=True)
    counts = groups.by_group(is_complete.double())
    dof = int((counts - 1).clamp_min(0).sum())
    if groups.is_wide or dof < 2 * groups.dim:
        return None
    means = groups.by_group(groups.rows.where(is_complete, 0)) / counts
    residuals = (groups.rows - means[groups.owner])[is_complete[:, 0]].double()
    covariance = residuals.mT @ residuals / dof
    variance = diagonal(covariance).clamp_min(torch.finfo(torch.float64).tiny)
    precision = torch.linalg.inv(covariance / outer(variance.sqrt()) + _RIDGE * eye_like(covariance))
    # Row j holds the coefficients of the residual of column j's regression on the others.
    coefficients = precision / diagonal(precision)[:, None]
    rounding = (_rounding(groups.rows[is_complete[:, 0]]) / variance).clamp(_LEAST_ROUNDING, 1)
    left = 1 / diagonal(precision)
    is_copy = (left < _COPY_SHARE) & (left < _ROUNDING_MARGIN * coefficients.square() @ rounding)
    if not (is_copy := is_copy & (diagonal(covariance) > 0)).any():
        return None
    return f"{_column(groups, is_copy.nonzero()[-1])} follows from the other columns, up to rounding"


def _constant_columns(splits: Splits) -> Tensor:
    """(B, d): the columns that do not vary in a draw's support."""
    rows = splits.episodes.support
    return rows.nan_to_num(-math.inf).amax(1) <= rows.nan_to_num(math.inf).amin(1)


def _studentized(splits: Splits, n: int) -> Tensor:
    """(B, m, d): how far each held-out cell lies from its draw's support, in the standard deviations of that."""
    episodes = splits.episodes
    centre = episodes.support.nanmean(1, keepdim=True)
    variance = (episodes.support - centre).square().nanmean(1, keepdim=True) * n / (n - 1)
    distances = (episodes.query - centre).abs() / variance.sqrt()
    return distances.where(episodes.query_weights[..., None] > 0, 0).nan_to_num(0, 0)


def _reference_losses(splits: Splits, draws: Draws) -> Tensor:
    """Each draw's loss under independent columns with the whole group's moments, which are never singular by chance."""
    mean, variance = draws.mean[splits.owner, None], draws.variance[splits.owner, None]
    cells = (splits.episodes.query - mean).square() / variance + (math.tau * variance).log()
    return splits.episodes.query_average(cells.nansum(-1) / 2)


def _wild(excess: Tensor) -> Tensor:
    """Far behind the reference model, and far beyond the others. That is never more than a quarter of them."""
    low, high = excess.quantile(excess.new_tensor(_QUARTILES), interpolation="nearest")
    return excess > (high + _FENCE * (high - low)).clamp_min(_LEAST_WILD_EXCESS)


class AdviceFree:
    """The better of Ledoit–Wolf on standardised columns and this library's own estimate without advice.

    Ledoit–Wolf takes no weights or gaps, and is not ``robust``, so it sits out where one of those is called for.

    Args:
        cases: (D,), numbered from 0: the draws that count as one case. By default those of a group.
    """

    def __init__(
        self, draws: Draws, cases: Tensor | None = None, robust: bool = False, device: torch.device = CPU
    ) -> None:
        self._device = with_float64(device)
        self._robust = robust
        self._draws = draws
        self._cases = draws.owner if cases is None else cases
        self._counts = self._cases.bincount()
        self._has_gaps = bool(draws.rows.isnan().any())
        self._reference = self._means(torch.cat([_reference_losses(x, draws) for x in draws.splits(0)]))
        self._copy = find_copy(draws.groups)

    def _means(self, values: Tensor) -> Tensor:
        return sum_by(values, self._cases, len(self._counts)) / self._counts

    def _own_fit(self, rows: Tensor, weights: Tensor | None, _: Tensor) -> Advice:
        options = {"allow_missing": self._has_gaps, "robust": self._robust}
        rows, weights = on_device((rows, weights), self._device)
        return fit_without_advice(rows, weights=weights, validate=False, **options)

    def _ledoit_wolf(self, rows: Tensor, *_: Tensor | None) -> Advice:
        usual = self._draws.variance.mean(0).sqrt()
        return standardized_ledoit_wolf(*on_device((rows, usual.where(usual > 0, 1)), self._device))

    def _candidates(self, n: int) -> Tensor:
        draws = self._draws
        estimators: list[Estimator] = [self._own_fit]
        if not (self._has_gaps or self._robust) and (draws.weights == 1).all() and (draws.n_support >= n).all():
            estimators.append(self._ledoit_wolf)
        return torch.stack([self._means(draws.score(estimator, n).loss) for estimator in estimators])

    def _constant(self, n: int, is_constant: Tensor) -> str:
        column = _column(self._draws.groups, is_constant.sum(0).argmax())
        return f"{column} often does not vary within {n} rows, so an estimate from them alone is singular"

    def _misfit(self, n: int, cases: Tensor) -> str:
        """Why those ``cases`` are predicted badly: by a cell that Student's t cannot explain, or for want of rows."""
        distances = torch.cat([_studentized(x, n) for x in self._draws.splits(n)])[cases[self._cases]]
        limit = -special.stdtrit(n - 1, _FALSE_ALARM / 2 / distances.numel()) * math.sqrt(1 + 1 / n)
        farthest, column = distances.amax((0, 1)).max(0)
        if farthest <= limit:
            return f"{n} rows are too few for the spread of {distances.shape[-1]} column(s)"
        name = _column(self._draws.groups, column)
        return f"{name} has heavy tails or outliers: a value lies {farthest:,.0f} standard deviations from {n} others"

    def _reason(self, n: int, is_constant: Tensor, excess: Tensor, is_singular: Tensor, usual: Tensor) -> str | None:
        """From the ``usual`` cases, which are not wild."""
        if is_singular[usual].any():
            return self._constant(n, is_constant)
        if self._copy is not None:
            return self._copy
        if excess[usual].mean() > _MOST_MEAN_EXCESS:
            return f"an estimate without advice predicts new rows absurdly badly: {self._misfit(n, usual)}"
        return None

    def at(self, n: int) -> tuple[Tensor, Fitness]:
        """The loss of each case from ``n`` rows, and whether it can be compared with."""
        none = torch.zeros_like(self._counts, dtype=torch.bool)
        if n < LEAST_FREE_ROWS:
            too_few = f"an estimate from fewer than {LEAST_FREE_ROWS} rows alone is singular"
            return torch.full_like(self._reference, math.inf), Fitness(none, too_few)
        is_constant = torch.cat([_constant_columns(x) for x in self._draws.splits(n)])
        is_singular = self._means(is_constant.any(-1).double()) > 0
        losses = self._candidates(n)
        excess = ((losses - self._reference) / is_constant.shape[-1]).nan_to_num(SINGULAR_LOSS).clamp_max(SINGULAR_LOSS)
        excess = excess.masked_fill(is_singular, SINGULAR_LOSS)
        # The choice between the two must not be left to the wild cases either.
        best = int(excess[:, ~_wild(excess.amax(0))].mean(-1).argmin())
        wild = _wild(excess[best])
        if reason := self._reason(n, is_constant, excess[best], is_singular, ~wild):
            return losses[best], Fitness(none, reason)
        causes = [self._constant(n, is_constant)] if is_singular.any() else []
        if (wild & ~is_singular).any():
            causes.append(self._misfit(n, wild & ~is_singular))
        return losses[best], Fitness(wild, None, "; ".join(causes) or None)
