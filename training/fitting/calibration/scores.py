"""The held-out errors and distances, among which ``interval`` and ``p_value`` rank a new group's."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_gaussadv.common.tensors import constant
from torch_gaussadv.error_model import Quantiles, Scores, Tuning
from torch_gaussadv.uncertainty import TAILS

from .trials import Fold, Trial, spread_over_groups

# A quantile is taken from at most this many scores.
_MOST_SCORES = 2**20
# The units are few and the groups of one unit alike, so a new unit lies beyond a held-out quantile more often than
# the held-out ones did. Tail shares are lowered by this number over the units, relative to themselves.
_UNIT_MARGIN = 2.0


def _quantiles(scores: Sequence[Tensor], n_units: int) -> Tensor:
    values = torch.cat(list(scores))
    values = values[:: len(values) // _MOST_SCORES + 1]
    tails = TAILS * (1 - (1 - TAILS) * _UNIT_MARGIN / (n_units + 1))
    return constant(np.quantile(values.numpy(), 1 - tails), values)


def _scores(fold: Fold, index: Tensor, n: int, tuning: Tuning, generator: torch.Generator) -> Quantiles:
    trial = Trial(fold, index, torch.full_like(index, n), generator)
    fit = trial.fit(tuning)
    gaussian, episodes = fit.gaussian, trial.episodes
    # The true mean is unknown. That of the group's other rows stands in, and its own noise is allowed for.
    others = (fold.groups.sizes[index] - n)[:, None]
    reference = episodes.mean + (episodes.mean - trial.rows.mean) * n / others
    variance = fit.mean_variance + gaussian.covariance.variance / others
    distances = gaussian.covariance.mahalanobis(episodes.query - gaussian.mean[:, None])
    return Quantiles(
        ((gaussian.mean - reference).abs() / variance.sqrt()).flatten(), distances[episodes.query_weights > 0]
    )


@torch.no_grad()
def take_scores(
    folds: Sequence[Fold], sizes: Sequence[int], tuning: Tuning, count: int, generator: torch.Generator
) -> Scores:
    """From about ``count`` episodes at each of the ``sizes``."""
    n_groups = sum(len(fold.groups) for fold in folds)
    n_units = sum(len(fold.groups.units.unique()) for fold in folds)
    tables = []
    for n in sizes:
        parts = []
        for fold in folds:
            index = spread_over_groups(fold, math.ceil(count * len(fold.groups) / n_groups), generator, n)
            if len(index):
                parts.append(_scores(fold, index, n, tuning, generator))
        tables.append(Quantiles(*(_quantiles(column, n_units) for column in zip(*parts, strict=True))))
    errors, distances = (torch.stack(column) for column in zip(*tables, strict=True))
    n_rows = min(sum(len(fold.groups.rows) for fold in folds), sum(len(part.distances) for part in parts))
    typical = torch.cat([fold.groups.sizes for fold in folds]).double().median()
    return Scores(constant(sizes, errors), errors, distances, *constant([n_units, n_rows, typical], errors))
