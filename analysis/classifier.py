"""The groups of a table as the classes of a classifier, and that classifier in a file."""

import math

import numpy as np
import torch
from torch import Tensor

from torch_gaussadv.classifying.classes import Classes
from torch_gaussadv.classifying.metric import Metric
from torch_gaussadv.classifying.support import Support
from torch_gaussadv.common.seeding import normal, seeded
from torch_gaussadv.estimate import Estimate

from .batched import Fitter, Part
from .estimate_file import covariance_records, read_form, read_numbers
from .own_units import is_outlying
from .packing import Record

# A file without a classifier stands in for each group's rows with so many pairs, drawn from its estimate.
_DRAWN_PAIRS = 16


def _rows_of(fitter: Fitter, part: Part, factors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """On the scales, with gaps filled: the rows that count, their groups and their weights."""
    rows, weights = fitter.advised.samples.padded(part.groups, factors)
    mapped = fitter.advised.scales.apply(rows)
    weights = mapped.isfinite().any(-1) * (mapped.new_ones(()) if weights is None else weights)
    if fitter.options.robust:
        weights = weights * ~is_outlying(mapped, part.estimate).any(-1)
    filled = part.estimate.fill(mapped) if mapped.isnan().any() else mapped
    real = weights > 0
    return filled[real], torch.from_numpy(part.groups)[:, None].expand_as(real)[real], weights[real]


def table_support(fitter: Fitter, parts: list[Part], estimated: np.ndarray) -> Support:
    """Of the ``estimated`` groups, in that order."""
    samples = fitter.advised.samples
    # The groups share a covariance, which one wild cell would fill.
    factors = torch.from_numpy(samples.wild.sum(1) == 0) * (1 if fitter.row_factors is None else fitter.row_factors)
    rows, groups, weights = map(torch.cat, zip(*(_rows_of(fitter, part, factors) for part in parts), strict=True))
    advice = rows.new_full((len(samples.groups), len(samples.columns)), math.nan)
    for advisor, batch in fitter.batches():
        if advisor.advise is not None:
            advice[batch] = advisor.advise(batch).mean.to(advice)
    advice = advice[estimated]
    labels = torch.searchsorted(torch.from_numpy(estimated), groups)
    return Support.of(rows, labels, weights, advice)


def drawn_support(estimate: Estimate) -> Support:
    count, dim = estimate.mean.shape
    offsets = estimate.gaussian.covariance.restore(normal(seeded(), count, _DRAWN_PAIRS, dim))
    rows = (estimate.mean[:, None] + torch.cat([offsets, -offsets], 1)).flatten(0, 1)
    labels = torch.arange(count, device="cpu").repeat_interleave(2 * _DRAWN_PAIRS)
    return Support.of(rows, labels, rows.new_ones(len(rows)), torch.full_like(estimate.mean, math.nan))


def classifier_record(classes: Classes) -> Record:
    metric = classes.metric
    (shared,) = covariance_records(metric.shared.map(lambda x: x[None]))
    return shared | {
        "centre": classes.centre[0].tolist(),
        "used": classes.used[0].tolist(),
        "known": classes.known[0].tolist(),
        "means": metric.means.tolist(),
        # The same scatter, in at most d rows.
        "directions": torch.linalg.qr(metric.directions, mode="r").R.tolist(),
        "log_volume": metric.log_volume[0].tolist(),
        "variances": classes.variances[0].tolist(),
        "temperature": classes.temperature[0].tolist(),
    }


def read_classifier(record: Record, n_groups: int, dim: int) -> Classes:
    """The inverse of ``classifier_record``. It gives no p-values."""

    def numbers(name: str, *shape: int | None) -> Tensor:
        return read_numbers(record[name], f"classifier's {name}", *shape)

    count = n_groups + 1
    means, directions = numbers("means", count, dim), numbers("directions", count, None, dim)
    return Classes(
        centre=numbers("centre", dim)[None],
        used=numbers("used", dim)[None].bool(),
        known=numbers("known", count)[None].bool(),
        metric=Metric(means, read_form(record, dim), directions, numbers("log_volume", count)[None]),
        variances=numbers("variances", count)[None],
        temperature=numbers("temperature", 1)[None],
        held_out=means.new_full((2,), math.inf),
    )
