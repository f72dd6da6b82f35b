"""Whether the advice helped, column by column, on rows that are held out of each group."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from scipy import special
from torch import Tensor

from torch_gaussadv.data.draws import Draws, all_but_a_fifth
from torch_gaussadv.data.episodes import RowEpisodes
from torch_gaussadv.data.groups import Groups
from torch_gaussadv.data.outcomes import Outcomes, Prediction, Splits, floored_variances, score
from torch_gaussadv.gaussians.uncertainty import Limits
from torch_gaussadv.tables.grouping import as_groups
from torch_gaussadv.tables.samples import Needs
from torch_gaussadv.tables.spreadsheets import unused_names
from torch_gaussadv.tables.table import column_pieces
from torch_gaussadv.training.evaluation.noise import UnitNoise

from .across import LEAST_GROUPS
from .batched import Fitter
from .borrowing import TableModel
from .own_units import average, cell_weights, own_limits

LEVEL = 0.9
HELPS, HURTS, NOTHING, UNCLEAR = "helps", "hurts", "saves nothing", "no clear saving"
UNKNOWN, NO_ADVICE = "cannot tell", "no advice"
# An error this close to the plain mean's is no difference to speak of, however sure it is.
_LEAST_CHANGE = 0.03
# Advice is not said to save nothing while an error this low, as from a quarter more rows, is within the noise.
_USEFUL_ERROR = 0.9
_FOLDS = 5
# Fewer folds are used where they give this many means in each column.
_ENOUGH_MEANS = 2000
# Each fold fits the whole model again, so a large table gets only as many as give this many means in all columns.
_MOST_MEANS = 10**6
SHARE_OF = "share of "


def _prediction(episodes: RowEpisodes, mean: Tensor, deviation: Tensor, limits: Limits) -> Prediction:
    """The mean of the query rows stands in for the truth, so the interval is widened by its noise."""
    shares = cell_weights(episodes.query, episodes.query_weights)
    count = shares.sum(-2).square() / shares.square().sum(-2)
    miss = average(episodes.query, shares) - mean
    noise = float(special.ndtri((1 + LEVEL) / 2)) * deviation / count.sqrt()
    reach = (limits.high - mean).where(miss > 0, mean - limits.low)
    holds = (miss.abs() <= reach.hypot(noise)).double().where(miss.isfinite() & reach.isfinite(), math.nan)
    return Prediction(mean, row_variance=deviation.square(), coverage=holds)


def _of_each_group(fitter: Fitter, draws: Draws, positions: np.ndarray) -> Iterator[tuple[Splits, Prediction]]:
    """``positions`` are those of the drawn groups in the table."""
    for advisor, groups in fitter.batches():
        for splits in draws.splits(chosen=torch.from_numpy(np.isin(positions, groups))):
            episodes = splits.episodes
            _, estimate, own = fitter.fit(
                advisor, positions[splits.owner.numpy()], episodes.support, episodes.support_weights
            )
            limits = own_limits(fitter.advised.scales, estimate, own, LEVEL)
            yield splits, _prediction(episodes, own.mean, own.deviation, limits)


def _refitted(model: TableModel, draws: Draws, positions: np.ndarray, is_drawn: Tensor) -> Iterator[Tensor]:
    """For each repeat, (4, G, d): the drawn groups' means, the deviations of what is held out, and the limits.

    The whole model is fitted again, since a held-out row also shapes its neighbours' means.
    """
    scales, cells = model.advised.scales, model.observed.rows.cells
    # A visit scatters less than a row.
    share = 1 if model.observed.visits is None else ((cells.dof + 1) / cells.count).sqrt().mT.cpu()
    for repeat in model.running.shown(range(draws.repeats), "refitting without some rows"):
        means = model.fit((~is_drawn).masked_scatter(is_drawn, draws.is_support(repeat))).means
        yield torch.stack([means.mean, means.deviation * share, *means.limits(LEVEL, scales)])[:, positions]


def _of_the_table(fits: list[Tensor], draws: Draws, columns: slice) -> Iterator[tuple[Splits, Prediction]]:
    for repeat, fit in enumerate(fits):
        for splits in draws.splits(repeat=repeat):
            mean, deviation, low, high = fit[:, splits.owner, columns]
            yield splits, _prediction(splits.episodes, mean, deviation, Limits(low, high))


def _figures(outcomes: Outcomes, draws: Draws, noise: UnitNoise, whole: Tensor) -> Tensor:
    """(4, d): the error over the plain mean's with its limits, and the coverage."""
    variances, count = floored_variances(outcomes.row_variance, whole), len(draws.groups)
    # The variance of all of a tiny group's rows would weigh most where the held-out one lies near the others.
    advised, plain = (
        outcomes.by_group(squares / variances, count)
        for squares in (outcomes.squared_errors(), outcomes.plain_squared_errors())
    )
    errors = noise.limits(noise.resample(advised) / noise.resample(plain)).clamp_min(0).sqrt()
    coverage = outcomes.by_group(outcomes.coverage, count).nanmean(0)
    return torch.cat([errors.where(draws.variance.any(0), math.nan), coverage[None]])


def _held_out(fitter: Fitter | TableModel, groups: Groups, positions: np.ndarray) -> Tensor:
    """Those ``_figures`` of the ``groups``, which have no columns yet and lie at those ``positions``."""
    samples, whole, noise = fitter.advised.samples, fitter.advised.scales.whole, UnitNoise(groups.units)
    means = min(_ENOUGH_MEANS, _MOST_MEANS / len(whole))
    repeats = min(int(groups.sizes.max()), _FOLDS, math.ceil(means / len(groups)))

    def drawn(rows: Tensor, weights: Tensor | None) -> Draws:
        """All columns get the same splits."""
        support, seed = all_but_a_fifth(groups.sizes), fitter.running.seed
        return Draws(replace(groups, rows=rows), support, repeats, seed, weights=weights)

    if isinstance(fitter, Fitter):
        order = samples.order[np.isin(samples.owner[samples.order], positions)]
        draws = drawn(samples.rows[order], None if samples.weights is None else samples.weights[order])
        return _figures(score(_of_each_group(fitter, draws, positions)), draws, noise, whole)
    is_drawn = torch.isin(fitter.observed.rows.owner.cpu(), torch.from_numpy(positions))
    weights = None if fitter.observed.weights is None else fitter.observed.weights[is_drawn]
    fits = list(_refitted(fitter, drawn(fitter.observed.values(slice(1))[is_drawn], None), positions, is_drawn))
    figures = fits[0].new_empty(4, len(whole))
    for columns in column_pieces(len(groups.rows), len(whole)):
        draws = drawn(fitter.observed.values(columns)[is_drawn], weights)
        figures[:, columns] = _figures(score(_of_the_table(fits, draws, columns)), draws, noise, whole[columns])
    return figures


def _verdicts(low: Tensor, high: Tensor, error: Tensor) -> list[str]:
    is_lower = error < 1 - _LEAST_CHANGE
    conditions = {
        UNKNOWN: error.isnan(),
        HELPS: is_lower & (high < 1),
        HURTS: (error > 1 + _LEAST_CHANGE) & (low > 1),
        UNCLEAR: is_lower | (low < _USEFUL_ERROR),
    }
    return np.select([x.numpy() for x in conditions.values()], list(conditions), NOTHING).tolist()


def column_report(fitter: Fitter | TableModel, estimated: np.ndarray, unit: str | None) -> pd.DataFrame:
    """Of the groups at the positions ``estimated``. docs/groups.md explains the result."""
    samples, scales = fitter.advised.samples.independent, fitter.advised.scales
    # Rows that the advice has seen are not held out of it.
    positions = np.setdiff1d(estimated[samples.sizes[estimated] > 1], fitter.advised.reused)
    groups = as_groups(samples.without_data(), [], Needs(), unit).groups
    error = low = high = coverage = torch.full_like(scales.shift, math.nan)
    # Nor is a subject that other groups have too.
    visits = fitter.observed.visits if isinstance(fitter, TableModel) else None
    is_linked = visits is not None and visits.is_crossed
    if fitter.advised.source and not is_linked and len(groups.units[positions].unique()) >= LEAST_GROUPS:
        chosen = torch.from_numpy(np.isin(np.arange(len(groups)), positions))
        error, low, high, coverage = _held_out(fitter, groups.select(chosen), positions)
    verdicts = _verdicts(low, high, error)
    if fitter.advised.source is None:
        error = low = high = torch.ones_like(error)
        verdicts = [NO_ADVICE] * len(verdicts)
    figures = {"error": error, "error_low": low, "error_high": high, "coverage": coverage}
    bounds = {"least": scales.low, "most": scales.high}
    table = {name: x.numpy() for name, x in figures.items()} | {"advice": verdicts}
    return pd.DataFrame(
        {"column": samples.columns, "scale": scales.names} | table | {name: x.numpy() for name, x in bounds.items()}
    )


def variance_shares(model: TableModel, shares: Tensor) -> pd.DataFrame:
    """The report's columns for ``Means.shares``."""
    terms = [term.name for term in model.design.terms]
    advice, groups, subjects, rows = unused_names(["advice", "groups", "subjects", "rows"], terms)
    frame = pd.DataFrame(shares.numpy(), columns=[advice, *terms, groups, rows])
    if model.observed.visits is not None:
        frame.insert(frame.shape[1] - 1, subjects, frame[rows] * model.observed.correlation.numpy())
        frame[rows] -= frame[subjects]
    return (frame.drop(columns=advice) if model.advised.predicted is None else frame).add_prefix(SHARE_OF)
