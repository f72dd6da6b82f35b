"""Choose each column's scale and range from its values, or as the user names them."""

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ..common.checks import first_index, require_choice
from ..data.scales import LOG, LOGIT, NAMES, NONE, SQRT, Scales
from ..effects.table.cells import by_level
from .table import column_pieces, match_name

AUTO = "auto"
# Shares, marks and percentages end here.
_USUAL_TOPS = (1, 10, 100)
# So many cells on one extreme value make it an end of the range.
_PILE = 5
# A map must gain this many nats, and so many more for each row, since it also bends what is linear between columns.
_LEAST_GAIN = 3
_GAIN_A_ROW = 0.03
# Where cells lie on an end, the shift is this quantile of the others' distances from it.
_SHIFT_QUANTILE = 0.25
# Where none does, it is this share of the least distance.
_SHIFT_SHARE = 0.1


def observed_bounds(rows: Tensor) -> Scales:
    """A column without a negative value starts at 0, and ends at the first usual top that no value passes.

    Where cells pile up on its least or its largest value, as ratings do, it ends there.
    """
    least, most = rows.nan_to_num(math.inf).amin(0), rows.nan_to_num(-math.inf).amax(0)
    tops = rows.new_tensor([*_USUAL_TOPS, math.inf])
    low = torch.zeros_like(least).where(least >= 0, -math.inf)
    high = tops[torch.bucketize(most, tops[:-1])].where(least >= 0, math.inf)
    low, high = (x.where(((rows == x).sum(0) >= _PILE) & (least < most), y) for x, y in ((least, low), (most, high)))
    whole = ((rows == rows.round()) | rows.isnan()).all(0)
    return replace(Scales.none(rows.shape[-1]), low=low, high=high, whole=whole)


def _read_bounds(value: Any, column: str) -> tuple[float, float]:
    is_pair = isinstance(value, Sequence) and len(value) == 2
    if is_pair and all(x is None or isinstance(x, numbers.Real) for x in value):
        low = -math.inf if value[0] is None else float(value[0])
        high = math.inf if value[1] is None else float(value[1])
        if low < high:
            return low, high
    raise ValueError(
        f"the scale of {column!r} must be one of {', '.join(map(repr, (AUTO, *NAMES)))}, or a range (low, high) with "
        f"None for an open end, not {value!r}"
    )


def _requests(requested: Any, columns: Sequence[str]) -> list[Any]:
    """One for each column."""
    if not isinstance(requested, Mapping):
        requested = NAMES[NONE] if requested is None else requested
        require_choice(requested, (AUTO, *NAMES), "scales, unless it maps columns to their own,")
        return [requested] * len(columns)
    named = {match_name(str(name), columns, "the data that scales are given for"): x for name, x in requested.items()}
    return [named.get(i, AUTO) for i in range(len(columns))]


def _as_requested(scales: Scales, requests: list[Any], columns: Sequence[str]) -> tuple[Scales, Tensor]:
    """With the user's ranges and transforms, and a mask (d,) of the columns whose transform is still to be chosen."""
    scales = scales.map(Tensor.clone)
    is_open = torch.ones_like(scales.whole)
    for i, request in enumerate(requests):
        if request is None or request == NAMES[NONE]:
            scales.low[i], scales.high[i], scales.whole[i], is_open[i] = -math.inf, math.inf, False, False
        elif request in NAMES:
            scales.kind[i], scales.low[i], is_open[i] = NAMES.index(request), 0, False
            if request != NAMES[LOGIT]:
                scales.high[i] = math.inf
        elif request != AUTO:
            scales.low[i], scales.high[i] = _read_bounds(request, columns[i])
    return scales, is_open


def _require_within(rows: Tensor, scales: Scales, columns: Sequence[str]) -> None:
    outside = (rows < scales.low) | (rows > scales.high)
    if outside.any():
        row, i = first_index(outside)
        raise ValueError(
            f"the column {columns[i]!r} holds {rows[row, i]:g}, but the scale given for it runs from "
            f"{scales.low[i]:g} to {scales.high[i]:g}"
        )
    if (topless := (scales.kind == LOGIT) & scales.high.isinf()).any():
        raise ValueError(f"a logit needs an upper end; give the range of {columns[first_index(topless)[0]]!r}")


def _shifts(distances: Tensor, whole: Tensor) -> Tensor:
    """From the cells' ``distances`` to the ends that a map uses."""
    # NumPy sorts some fifteen times faster.
    ordered = torch.from_numpy(np.sort(distances.numpy(), axis=0))
    on_bound, finite = (ordered == 0).sum(0, keepdim=True), (ordered < math.inf).sum(0, keepdim=True)
    position = on_bound + (_SHIFT_QUANTILE * (finite - on_bound)).long()
    # A count can be 0, whether or not one was seen.
    apart = (_SHIFT_SHARE * ordered[:1]).clamp_max(torch.where(whole, 1, math.inf))
    return (
        ordered.gather(0, position.clamp_max(len(ordered) - 1))
        .where(on_bound > 0, apart)
        .where(finite > on_bound, 1)[0]
    )


def _likelihoods(rows: Tensor, owner: Tensor, above: Tensor, logit: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
    """(len(NAMES), d): of each column, were it Gaussian on that scale with a mean for each group and one variance.

    Also its degrees of freedom. ``above`` is u of ``Scales``, and ``logit`` the logit's numerator and denominator.
    """
    n_groups, seen = int(owner.max()) + 1, ~rows.mT.isnan()
    cells, owners = by_level(seen.to(rows.dtype), owner, n_groups).clamp_min(1), owner.expand_as(seen)
    # Each group spends one of its rows on its mean.
    free = (1 - 1 / cells).gather(1, owners) * seen
    count = free.sum(1)

    def likelihood(mapped: Tensor, log_slope: Tensor | float) -> Tensor:
        means = by_level(mapped.nan_to_num(0), owner, n_groups) / cells
        return (free * log_slope).nansum(1) - count / 2 * (mapped - means.gather(1, owners)).square().nansum(1).log()

    log, up, down, span = (x.mT.log() for x in (above, *logit, logit[0] + logit[1]))
    maps = (rows.mT, 0), (2 * above.mT.sqrt(), -log / 2), (log, -log), (up - down, span - up - down)
    return torch.stack([likelihood(*pair) for pair in maps]), count


def _choose(rows: Tensor, owner: Tensor, columns: Sequence[str], requests: list[Any], wild: Any) -> Scales:
    scales, is_open = _as_requested(observed_bounds(rows), requests, columns)
    _require_within(rows, scales, columns)
    if wild.nnz:
        rows = rows.masked_fill(torch.from_numpy(wild.toarray()), math.nan)
        scales = _as_requested(observed_bounds(rows), requests, columns)[0]
    above, below = rows - scales.low, scales.high - rows
    shift, logit_shift = _shifts(above, scales.whole), _shifts(above.minimum(below), scales.whole)
    # Any map of two values is a straight line.
    least, most = rows.nan_to_num(math.inf).amin(0), rows.nan_to_num(-math.inf).amax(0)
    is_open = is_open & ((rows > least) & (rows < most)).any(0) & scales.low.isfinite()
    likelihoods, count = _likelihoods(rows, owner, above + shift, (above + logit_shift, below + logit_shift))
    best, transform = likelihoods[NONE] + _LEAST_GAIN + _GAIN_A_ROW * count, scales.kind
    for code in (SQRT, LOG, LOGIT):
        usable = is_open & likelihoods[code].isfinite() & (scales.high.isfinite() | (code != LOGIT))
        # The logit also leans on the upper end, so it must be clearly better again.
        better = usable & (likelihoods[code] > best + _LEAST_GAIN * (code == LOGIT))
        best, transform = likelihoods[code].where(better, best), transform.masked_fill(better, code)
    return replace(scales, kind=transform, shift=logit_shift.where(transform == LOGIT, shift))


def choose_scales(
    rows: Tensor | Iterable[Tensor],
    owner: Tensor,
    columns: Sequence[str],
    requested: Any = AUTO,
    wild: sparse.csc_array | None = None,
) -> Scales:
    """For ``rows`` (N, d), which may have NaN, in the groups ``owner`` (N,). They may come in ``column_pieces``.

    ``requested`` is ``"auto"``, one of ``NAMES``, or a mapping from some columns to either or to their range. The
    cells in the mask ``wild`` have no say, and may lie outside ranges that were not requested.
    """
    wild = sparse.csc_array((len(owner), len(columns)), dtype=bool) if wild is None else wild
    requests, places = _requests(requested, columns), column_pieces(len(owner), len(columns))
    pieces = [rows[:, x] for x in places] if isinstance(rows, Tensor) else rows
    chosen = [
        _choose(piece, owner, columns[x], requests[x], wild[:, x]) for piece, x in zip(pieces, places, strict=True)
    ]
    return Scales(*map(torch.cat, zip(*(vars(x).values() for x in chosen), strict=True)))


def widened(scales: Scales, rows: Tensor) -> Scales | None:
    """With new ends in place of those that later ``rows`` break; ``None`` if a map rests on one of those."""
    under, over = (rows < scales.low).any(0), (rows > scales.high).any(0)
    if ((under & scales.mapped) | (over & (scales.kind == LOGIT))).any():
        return None
    own = observed_bounds(rows)
    low, high = own.low.where(under, scales.low), own.high.where(over, scales.high)
    return replace(scales, low=low, high=high, whole=scales.whole & own.whole)
