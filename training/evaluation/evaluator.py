"""The errors of advice on real groups at each number of rows, beside those without advice."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gaussadv.advice import Advice
from torch_gaussadv.common.devices import CPU
from torch_gaussadv.common.tensors import place
from torch_gaussadv.data.draws import DEFAULT_MEMORY_MB, Draws, Estimator
from torch_gaussadv.data.episodes import take
from torch_gaussadv.data.groups import Groups
from torch_gaussadv.data.outcomes import Outcomes
from torch_gaussadv.effects.fitting.spreads import group_variances
from torch_gaussadv.modules import TestAndOptimize

from ..fitting.estimators import EstimatorModule, choose_estimator, paper_count, refuse_paper
from ..fitting.losses import for_estimator
from .advice_free import AdviceFree, Fitness

_GPU_SHARE = 0.25


def memory_budget(memory_mb: float | None, device: torch.device) -> float:
    """The given one, or else a share of a GPU's memory, which needs large batches to be busy."""
    if memory_mb is None and device.type in ("cuda", "xpu"):
        return _GPU_SHARE * getattr(torch, device.type).get_device_properties(device).total_memory / 2**20
    return DEFAULT_MEMORY_MB if memory_mb is None else memory_mb


class Errors(NamedTuple):
    """Each (groups, sizes); lower is better.

    Attributes:
        likelihood: the negative log-likelihood of a held-out row.
        mean: the mean's squared error over the group's own variance, averaged over the columns that vary.
    """

    likelihood: Tensor
    mean: Tensor


def with_advice(advice: Advice, module: EstimatorModule | None = None) -> Estimator:
    """The ``module`` with ``advice`` for each group, on the advice's device. With no rows it is the advice."""
    optimize = (module or TestAndOptimize(validate=False)).optimize

    def estimate(rows: Tensor, weights: Tensor | None, owner: Tensor) -> Advice:
        own = take(advice, owner)
        own = for_estimator("joint", own, own)
        device = own.mean.device
        weights = None if weights is None else place(weights, device)
        return optimize(place(rows, device), own, weights=weights) if rows.shape[-2] else own

    return estimate


def choose_for_groups(estimator: EstimatorModule | None, groups: Groups, sizes: Sequence[int]) -> EstimatorModule:
    """``choose_estimator``, for estimates from each of those numbers of rows."""
    estimator = choose_estimator(estimator, groups.kind, groups.dim, has_rows=True)
    fewest = min(n for n in sizes if n)
    if estimator.method == "paper" and fewest < paper_count(estimator, groups.dim).testing:
        refuse_paper(estimator, groups.dim, f"the groups are judged from {fewest:,} row(s) on")
    return estimator


class Evaluator:
    """Scores any advice on the same draws from the ``tested`` groups, which have more rows than the last of ``sizes``.

    The figures depend on these groups, the largest size and the seed, and on nothing else that is compared. Missing
    cells are filled for every estimate alike. Advice, masks and results are for the tested groups alone.
    """

    def __init__(
        self,
        table: Groups,
        tested: Tensor,
        sizes: Sequence[int],
        repeats: int | None = None,
        seed: int = 0,
        memory_mb: float = DEFAULT_MEMORY_MB,
        estimator: EstimatorModule | None = None,
        device: torch.device = CPU,
    ) -> None:
        self.module = choose_for_groups(estimator, table, sizes)
        self.tested, self.seed, self.device = tested, seed, device
        groups = table.select(tested)
        self.sizes = list(sizes)
        # The tested groups fill their own gaps, unless a column is missing in all of them.
        is_seen = groups.cells.any(0).all()
        filled = groups.complete_rows if is_seen else table.complete_rows[tested[table.owner]]
        self.draws = Draws(groups, self.sizes[-1], repeats, seed, filled=filled, memory_mb=memory_mb)
        own = self.draws.variance
        # A group in which a column never varies has no unit of its own for it. NaN where no group has.
        usual = own.mean(0).where(own.any(0), math.nan)
        self._variances = group_variances(replace(groups, rows=filled)).where(own > 0, usual)
        # The plain mean of n rows has this error over n, on average over all draws.
        self._row_error = self._relative(own)

    def _relative(self, squares: Tensor, owner: Tensor | slice = slice(None)) -> Tensor:
        """``squares`` (B, d) in units of their groups' moderated variances, averaged over the columns."""
        return (squares / self._variances[owner]).nanmean(-1).nan_to_num(0, math.inf)

    def _mean_errors(self, outcomes: Outcomes, n: int) -> Tensor:
        """With the plain mean's error, whose expectation is known, as a control variate."""
        owner = outcomes.owner
        errors = self._relative(outcomes.squared_errors(), owner)
        if n == 0:
            # These are against the group's own mean, and include its noise.
            return errors - (self._row_error / self.draws.groups.sizes)[owner]
        control = self._relative(outcomes.plain_squared_errors(), owner) - self._row_error[owner] / n
        centred = control - control.mean()
        slope = ((errors * centred).sum() / centred.square().sum()).nan_to_num(0).clamp(0, 1)
        return errors - slope * control

    def advised(self, advice: Advice, chosen: Tensor | None = None) -> Errors:
        """With ``advice`` for each group, on all of them or on those that the mask ``chosen`` marks."""
        estimator = with_advice(advice.to(self.device), self.module)
        n_groups = len(self.draws.groups)
        losses, errors = [], []
        for n in self.sizes:
            outcomes = self.draws.score(estimator, n, chosen)
            losses.append(outcomes.by_group(outcomes.loss, n_groups))
            errors.append(outcomes.by_group(self._mean_errors(outcomes, n), n_groups))
        kept = slice(None) if chosen is None else chosen
        return Errors(torch.stack(losses, -1)[kept], torch.stack(errors, -1)[kept])

    def advice_free(self) -> tuple[Errors, list[Fitness]]:
        """The errors without advice, and at each size whether their likelihood can be compared with."""
        baseline = AdviceFree(self.draws, device=self.device)
        losses, fitness = zip(*map(baseline.at, self.sizes), strict=True)
        mean = self._row_error[:, None] / torch.tensor(self.sizes, device="cpu")
        return Errors(torch.stack(losses, -1), mean.nan_to_num(math.inf, math.inf)), list(fitness)

    def advice_error(self, advice: Advice) -> Tensor:
        """The squared distance of each advised mean from its group's own, (G,), in the units of ``Errors.mean``."""
        offsets = advice.mean.detach().cpu() - self.draws.mean
        return self._relative(offsets.square())
