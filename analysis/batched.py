"""One estimate for each group, in batches. A group that is refused fails alone."""

import functools
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_gaussadv.advice import Advice
from torch_gaussadv.common.codes import Violation
from torch_gaussadv.errors import ModelMismatchWarning
from torch_gaussadv.estimate import Estimate
from torch_gaussadv.gaussians.low_rank import LowRank, independent_columns
from torch_gaussadv.optimizers.width import most_wide_rows
from torch_gaussadv.problems.no_advice import own_variances
from torch_gaussadv.problems.options import Options
from torch_gaussadv.problems.pipeline import run
from torch_gaussadv.problems.results import void_bounds
from torch_gaussadv.problems.ties import quantile
from torch_gaussadv.tables.batches import batches

from .advised import Advised, Advisor, Running
from .means import GroupMeans
from .own_units import OwnUnits, average, cell_weights, in_own_units

# An upper estimate of the columns that a fit adds to the advice's factor besides its rows.
_ADDED_RANK = 8


class Part(NamedTuple):
    """The estimates of the ``groups`` at those positions, on the scales and in their ``own`` units."""

    groups: np.ndarray
    estimate: Estimate
    own: OwnUnits


@dataclass(frozen=True, eq=False)
class Fitter:
    """Estimates groups of the ``advised`` table, from all of their rows or from some.

    Where the table's model has found their ``means``, those are kept. ``expected`` is for ``Advised.advisors``.
    Rows that share a subject count less, by their ``row_factors`` (N,), and leave their group without a bound.
    """

    advised: Advised
    options: Options
    running: Running
    means: GroupMeans | None = None
    expected: Tensor | None = None
    row_factors: Tensor | None = None

    @functools.cached_property
    def advisors(self) -> list[Advisor]:
        return self.advised.advisors(self.expected)

    @functools.cached_property
    def _overall(self) -> Advice:
        """Each column's mean and variance over the whole table, for a group that has too few values of it."""
        rows = self.advised.scales.apply(self.advised.samples.rows)
        return Advice(rows.nanmean(0), own_variances(rows, None, self.options))

    def advice(self, advisor: Advisor, groups: np.ndarray, mapped: Tensor, weights: Tensor | None) -> Advice:
        """What the advisor leaves out is taken from the ``mapped`` rows."""
        advice = None if advisor.advise is None else advisor.advise(groups)
        if advice is not None and advice.covariance is not None:
            return advice
        shares = cell_weights(mapped, weights)
        cells = (shares > 0).sum(-2)
        variances = own_variances(mapped, weights, replace(self.options, validate=False))
        variances = variances.where(cells > 1, self._overall.covariance)
        centre = (
            quantile(mapped.nan_to_num(0).mT, shares.mT)[..., 0] if self.options.robust else average(mapped, shares)
        )
        mean = centre.where(cells > 0, self._overall.mean) if advice is None else advice.mean
        return Advice(mean, independent_columns(variances))

    def fit(self, advisor: Advisor, groups: np.ndarray, rows: Tensor, weights: Tensor | None) -> Part:
        """From ``rows`` (len(groups), n, d) in the table's units."""
        scales, device = self.advised.scales, self.running.device
        mapped = scales.apply(rows)
        options = replace(self.options, independent_advice=advisor.independent)
        with warnings.catch_warnings():
            # The caveats say this, and by a group's name where the estimator would give its place in a batch.
            warnings.filterwarnings("ignore", "the samples.* clearly ", ModelMismatchWarning)
            advice = self.advice(advisor, groups, mapped, weights).to(device)
            estimate = run(options, mapped.to(device), advice, weights=weights).cpu()
        if self.means is None:
            own = in_own_units(scales, estimate, rows, weights, options.robust)
        else:
            mean, deviation, cells = (x[groups] for x in self.means[:3])
            own = OwnUnits(mean, deviation, mean, cells, estimate.mean)
        if not (own.mean.isfinite().all() and own.deviation.isfinite().all()):
            raise ValueError("its values are too large to compute with")
        reused = torch.from_numpy(np.isin(groups, self.advised.reused))
        samples = self.advised.samples
        dependent = torch.from_numpy(samples.independent.sizes[groups] < samples.sizes[groups])
        violation = (reused * Violation.REUSED_ROWS).masked_fill(dependent, Violation.DEPENDENT_ROWS)
        return Part(groups, void_bounds(estimate, violation), own)

    def batches(self) -> Iterator[tuple[Advisor, np.ndarray]]:
        samples = self.advised.samples
        for advisor in self.advisors:
            if len(advisor.groups):
                form = None if advisor.advise is None else advisor.advise(advisor.groups[:1]).covariance
                cost = functools.partial(_numbers, len(samples.columns), form)
                is_wide = functools.partial(_is_wide, len(samples.columns))
                sizes = samples.sizes * np.isin(np.arange(len(samples.groups)), advisor.groups)
                yield from ((advisor, groups) for groups in batches(sizes, cost, is_wide))

    def _fit_apart(self, advisor: Advisor, groups: np.ndarray, reasons: dict[int, str]) -> Iterator[Part]:
        """A batch that is refused is halved, until the groups at fault stand alone."""
        try:
            padded = self.advised.samples.padded(groups, self.row_factors, tame=self.means is not None)
            part = self.fit(advisor, groups, *padded)
        except (ValueError, torch.linalg.LinAlgError) as error:
            if len(groups) == 1 and self.means is not None:
                name = self.advised.samples.groups[groups[0]].name
                raise ValueError(f"{name} has its means, but no covariance could be fitted: {error}") from None
            if len(groups) == 1:
                reasons[int(groups[0])] = str(error)
                return
            for half in np.array_split(groups, 2):
                yield from self._fit_apart(advisor, half, reasons)
        else:
            yield part

    def fit_all(self) -> tuple[list[Part], dict[int, str]]:
        """The estimates, and why the other groups have none."""
        reasons: dict[int, str] = {}
        steps = self.running.shown(list(self.batches()), "fitting covariances")
        return [part for batch in steps for part in self._fit_apart(*batch, reasons)], reasons


def _is_wide(dim: int, size: int) -> bool:
    """One long group would make a matrix of every covariance in its batch."""
    return size <= most_wide_rows(dim)


def _numbers(dim: int, advised: LowRank | Tensor | None, size: int) -> int:
    """That a group of ``size`` rows takes, with an ``advised`` covariance of this form."""
    if not _is_wide(dim, size) or (isinstance(advised, Tensor) and advised.ndim > 2):
        return dim * (size + dim)
    rank = advised.factor.shape[-1] if isinstance(advised, LowRank) else 0
    return dim * (2 * size + rank + _ADDED_RANK)
