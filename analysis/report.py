"""Whether the advice helped, column by column, on rows that are held out of each group."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch
from scipy import special
from torch import Tensor

from torch_gaussadv.common.seeding import seeded
from torch_gaussadv.data.draws import Draws, all_but_a_fifth
from torch_gaussadv.data.episodes import RowEpisodes
from torch_gaussadv.data.outcomes import Prediction, Splits, score
from torch_gaussadv.tables.grouping import as_groups
from torch_gaussadv.tables.samples import Needs
from torch_gaussadv.training.evaluation.noise import UnitNoise

from .across import LEAST_GROUPS
from .batched import Fitter, Part
from .own_units import average, cell_weights, margins

LEVEL = 0.9
HELPS, HURTS, NOTHING, UNCLEAR = "helps", "hurts", "saves nothing", "no clear saving"
UNKNOWN, NO_ADVICE = "cannot tell", "no advice"
# An error this close to the plain mean's is no difference to speak of, however sure it is.
_LEAST_CHANGE = 0.03
# Advice is not said to save nothing while an error this low, as from a quarter more rows, is within the noise.
_USEFUL_ERROR = 0.9
_FOLDS = 5
# Groups are drawn for the report until it has this many means, but no fewer than the second number.
_ENOUGH_MEANS = 6000
_FEWEST_GROUPS = 24


def _covered(fitter: Fitter, part: Part, episodes: RowEpisodes) -> Tensor:
    """The mean of the query rows stands in for the truth, so the interval is widened by its noise."""
    scales = fitter.advised.scales
    shares = cell_weights(episodes.query, episodes.query_weights)
    count = shares.sum(-2).square() / shares.square().sum(-2)
    centre, (low, high), lift = margins(scales, part.estimate, part.own, LEVEL)
    miss = scales.apply(average(episodes.query, shares)) + lift / count - centre
    # A new row's variance also holds the mean's error, which the interval stands for.
    variance = part.estimate.variance * part.own.cells / (part.own.cells + 1)
    noise = float(special.ndtri((1 + LEVEL) / 2)) * (variance / count).sqrt()
    holds = miss.abs() <= (high - centre).where(miss > 0, centre - low).hypot(noise)
    return holds.double().where(miss.isfinite() & (high - low).isfinite(), math.nan)


def _predictions(fitter: Fitter, draws: Draws, positions: np.ndarray) -> Iterator[tuple[Splits, Prediction]]:
    """``positions`` are those of the drawn groups in the table."""
    for advisor, groups in fitter.batches():
        for splits in draws.splits(chosen=torch.from_numpy(np.isin(positions, groups))):
            episodes = splits.episodes
            part = fitter.fit(advisor, positions[splits.owner.numpy()], episodes.support, episodes.support_weights)
            coverage = _covered(fitter, part, episodes)
            yield splits, Prediction(part.own.mean, row_variance=part.own.deviation.square(), coverage=coverage)


def _verdicts(low: Tensor, high: Tensor, error: Tensor) -> list[str]:
    is_lower = error < 1 - _LEAST_CHANGE
    conditions = {
        UNKNOWN: error.isnan(),
        HELPS: is_lower & (high < 1),
        HURTS: (error > 1 + _LEAST_CHANGE) & (low > 1),
        UNCLEAR: is_lower | (low < _USEFUL_ERROR),
    }
    return np.select([x.numpy() for x in conditions.values()], list(conditions), NOTHING).tolist()


def _drawn(fitter: Fitter, estimated: np.ndarray, seed: int) -> np.ndarray:
    """The positions of the groups to test on. Rows that the advice has seen are not held out of it."""
    advised = fitter.advised
    usable = np.setdiff1d(estimated[advised.samples.sizes[estimated] > 1], advised.reused)
    count = max(_ENOUGH_MEANS // len(advised.samples.columns), _FEWEST_GROUPS)
    return np.sort(usable[torch.randperm(len(usable), generator=seeded(seed), device="cpu")[:count].numpy()])


def column_report(fitter: Fitter, estimated: np.ndarray, unit: str | None, seed: int) -> pd.DataFrame:
    """Of the groups at the positions ``estimated``. docs/groups.md explains the result."""
    samples, scales = fitter.advised.samples, fitter.advised.scales
    positions = _drawn(fitter, estimated, seed)
    groups = as_groups(samples, [], Needs(), unit).groups
    error = low = high = coverage = torch.full_like(scales.shift, math.nan)
    if len(groups.units[positions].unique()) >= LEAST_GROUPS:
        chosen = torch.from_numpy(np.isin(np.arange(len(groups)), positions))
        weights = None if samples.weights is None else samples.weights[samples.order][chosen[groups.owner]]
        groups = groups.select(chosen)
        repeats = min(int(groups.sizes.max()), _FOLDS)
        draws = Draws(groups, all_but_a_fifth(groups.sizes), repeats, seed, weights=weights)
        outcomes, noise = score(_predictions(fitter, draws, positions)), UnitNoise(groups.units)
        # The variance of all of a tiny group's rows would weigh most where the held-out one lies near the others.
        advised, plain = (
            outcomes.by_group(squares / outcomes.row_variance, len(groups))
            for squares in (outcomes.squared_errors(), outcomes.plain_squared_errors())
        )
        ratio = noise.resample(advised) / noise.resample(plain)
        error, low, high = noise.limits(ratio).clamp_min(0).sqrt().where(draws.variance.any(0), math.nan)
        coverage = outcomes.by_group(outcomes.coverage, len(groups)).nanmean(0)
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
