"""``compare``: the rows that each source of advice saves on the user's own groups."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torch_gaussadv.advice import Advice
from torch_gaussadv.common.checks import require_choice
from torch_gaussadv.errors import GaussAdvWarning

from ..fitting.calibration.run import LEAST_UNITS, calibrate
from ..tables.table import abbreviate
from ..tasks.episodes import take
from ..tasks.groups import Groups
from .conclusions import describe_comparison
from .curves import Curves
from .held_rows import DEFAULT_MEMORY_MB, Draws, Errors
from .noise import Interval, interval, resample
from .savings import METRICS, POOLED, Savings, Target, sizes_to_try
from .sources import GroupAdvice, Trainer, from_predictor, read_source

# The fewest folds that leave every source enough units to be calibrated on are taken.
_FOLD_COUNTS = (3, 4, 6)
# A comparison calibrates once for each source and fold, so each gets this share of the usual episodes.
_CALIBRATION_EFFORT = 0.25
_DRAWS = 120


@dataclass(frozen=True, eq=False)
class Comparison:
    """What ``compare`` found. ``print`` gives its conclusions, and ``to_json`` all of its numbers.

    Attributes:
        target: the score and the reference number of rows that ``rows_needed`` is for.
        targets: the reference for each score.
        advice_error, corrected_error: the root mean square error of each source's means, in standard deviations
            within a group, before and after calibration.
        left_out: the groups that were not tested, by the reason.
    """

    savings: Savings
    target: Target
    targets: dict[str, Target]
    advice_error: dict[str, Interval]
    corrected_error: dict[str, Interval]
    left_out: dict[str, list[str]]

    @property
    def rows_needed(self) -> dict[str, Interval]:
        return {name: self.savings.rows_needed(name, self.target) for name in self.advice_error}

    @property
    def curves(self) -> dict[str, Curves]:
        """Each source's held-out error at each n, by the target's score."""
        return self.savings.curves(self.target.score)

    def _source_json(self, name: str) -> dict[str, Any]:
        scores = {
            score: self.savings.summary(name, target) | {"curves": self.savings.curves(score)[name].to_json()}
            for score, target in self.targets.items()
        }
        return {
            "name": name,
            **self.savings.summary(name, self.target),
            "advice_error": self.advice_error[name].to_json(),
            "corrected_error": self.corrected_error[name].to_json(),
            "scores": scores,
        }

    def to_json(self) -> dict[str, Any]:
        content = {
            "score": self.target.score,
            "reference_rows": self.target.reference,
            "sizes": self.savings.sizes,
            "test_groups": len(self.savings.units),
            "test_units": len(self.savings.units.unique()),
            "left_out": self.left_out,
            "sources": [self._source_json(name) for name in self.advice_error],
        }
        return {"conclusions": describe_comparison(content), **content}

    def __str__(self) -> str:
        return "\n".join(self.to_json()["conclusions"])


class _Measured(NamedTuple):
    """One source on one fold."""

    errors: Errors
    advice_error: Tensor
    corrected_error: Tensor


def _outside(groups: Groups, held: Tensor) -> Tensor:
    return ~torch.isin(groups.units, groups.units[held])


def _folds(
    groups: Groups, tested: Tensor, sources: Mapping[str, GroupAdvice | Trainer], at_once: bool, seed: int
) -> list[Tensor]:
    """Masks of the ``tested`` groups, each of whole units."""
    needs = {POOLED: torch.ones_like(tested)}
    needs |= {name: x.usable for name, x in sources.items() if isinstance(x, GroupAdvice) and x.calibrated is None}
    n_tested = len(groups.units[tested].unique())
    ways = []
    if at_once or n_tested == 1 or _FOLD_COUNTS[0] * n_tested <= len(groups.units.unique()):
        ways.append([tested])
    if not at_once and n_tested > 1:
        chosen = groups.select(tested)
        for count in _FOLD_COUNTS:
            ways.append([tested & torch.isin(groups.units, chosen.units[x]) for x in chosen.folds(count, seed)])
    for folds in ways:
        spare = {
            name: min(len(groups.units[usable & _outside(groups, held)].unique()) for held in folds)
            for name, usable in needs.items()
        }
        if min(spare.values()) >= LEAST_UNITS:
            return folds
    name = min(spare, key=spare.__getitem__)
    raise ValueError(
        f"calibrating {name!r} needs at least {LEAST_UNITS} units (groups, or values of the hold-out column) besides "
        f"the tested ones, and it has {spare[name]}"
    )


def _measure(source: GroupAdvice | Trainer, draws: Draws, outside: Tensor, seed: int) -> _Measured:
    groups = draws.groups
    if isinstance(source, GroupAdvice):
        usable = source.usable & outside
    else:
        source = from_predictor(groups, source(groups.select(outside)), groups.features)
        if source.calibrated is None:
            raise ValueError("a function must return a calibrated predictor, such as cross_fit(groups, ...).predictor")
        usable = outside
    advice = source.calibrated
    if advice is None:
        raw = source.raw
        advice = calibrate(
            groups.select(usable), take(raw, usable), seed=seed, effort=_CALIBRATION_EFFORT, progress=False
        )(raw)
    return _Measured(draws.advised(advice), draws.advice_error(source.raw), draws.advice_error(advice))


def _joined(parts: Sequence[Errors]) -> Errors:
    return Errors(*(torch.cat(column) for column in zip(*parts, strict=True)))


def _root_mean(squares: Sequence[Tensor], units: Tensor) -> Interval:
    return interval(resample(torch.cat(list(squares)), units).sqrt())


def _testable(
    groups: Groups,
    sources: Mapping[str, GroupAdvice | Trainer],
    test: Tensor,
    reference: int | None,
    names: Sequence[str],
) -> tuple[Tensor, list[int], dict[str, list[str]]]:
    """The groups on which every source can be judged, the sizes to try, and the other groups by the reason."""
    reasons = {f"{name!r} {x.reason}": test & ~x.usable for name, x in sources.items() if isinstance(x, GroupAdvice)}
    for reason, mask in reasons.items():
        test = test & ~mask
        if not test.any():
            raise ValueError(f"no group is left to test on: {reason} {int(mask.sum())} of them")
    sizes = sizes_to_try(groups.select(test), reference)
    small = test & (groups.sizes <= sizes[-1])
    reasons[f"there are no more than {sizes[-1]} rows in"] = small
    left_out = {reason: [names[i] for i in mask.nonzero()[:, 0]] for reason, mask in reasons.items() if mask.any()}
    for reason, listed in left_out.items():
        message = f"{reason} {len(listed)} group(s), so no source is tested on them: {abbreviate(listed)}"
        warnings.warn(message, GaussAdvWarning, stacklevel=3)
    return test & ~small, sizes, left_out


def compare(
    groups: Groups,
    sources: Mapping[str, Any],
    *,
    reference: int | None = None,
    score: str | None = None,
    test: Tensor | None = None,
    group_names: Sequence[str] | None = None,
    repeats: int | None = None,
    seed: int = 0,
    memory_mb: float = DEFAULT_MEMORY_MB,
    progress: bool = False,
) -> Comparison:
    """The rows that each source of advice needs to match the best estimate without advice. Runs on the CPU.

    Each source is calibrated on some units and tested on the others, over all folds. One that is calibrated already
    is used as it is. All are tested on the same rows, and ``"pooled advice"`` is always among them.

    Args:
        sources: by name, a predictor, a ``Model`` or its file, advice for each group (made without its rows, with
            or without a covariance), or a function that trains a calibrated predictor on the ``Groups`` it is given.
        reference: the rows that the estimate without advice gets.
        score: ``"likelihood"`` of held-out rows, or the error of the ``"mean"``. By default this and ``reference``
            are those at which the sources lie furthest apart.
        test: a mask (G,) of the only groups to test on.
        group_names: for messages about groups that are left out.
        repeats: draws from each group; by default enough for 120 in all.
    """
    if not isinstance(sources, Mapping) or not all(isinstance(name, str) for name in sources):
        raise TypeError('sources must map names to sources, as in {"mine": predictor}')
    if POOLED in sources:
        raise ValueError(f"{POOLED!r} is always compared; give your source another name")
    if score is not None:
        require_choice(score, tuple(METRICS), "score")
    if repeats is not None and repeats < 1:
        raise ValueError(f"repeats must be at least 1, not {repeats}")
    groups.require_repeats("comparing")
    wanted = torch.ones(len(groups), dtype=torch.bool, device="cpu") if test is None else torch.as_tensor(test).cpu()
    if wanted.shape != (len(groups),) or wanted.dtype != torch.bool or not wanted.any():
        raise ValueError(f"test must be a boolean mask of shape ({len(groups)},) that marks at least one group")
    names = [str(i) for i in range(len(groups))] if group_names is None else group_names
    if len(names) != len(groups):
        raise ValueError(f"there are {len(names)} group_names for {len(groups)} groups")
    read = {name: read_source(name, groups, source) for name, source in sources.items()}
    tested, sizes, left_out = _testable(groups, read, wanted, reference, names)
    folds = _folds(groups, tested, read, test is not None, seed)
    repeats = repeats or math.ceil(_DRAWS / int(tested.sum()))
    measured: dict[str, list[_Measured]] = {name: [] for name in (*read, POOLED)}
    free = []
    with tqdm(desc="comparing", total=len(folds) * len(measured), unit="fit", disable=not progress) as bar:
        for held in folds:
            draws = Draws(groups, held.nonzero()[:, 0], sizes, repeats, seed, memory_mb)
            outside = _outside(groups, held)
            pooled = GroupAdvice(Advice(groups.mean[outside].mean(0)), outside)
            free.append(draws.best_advice_free())
            for name, source in (read | {POOLED: pooled}).items():
                measured[name].append(_measure(source, draws, outside, seed))
                bar.update()
    units = torch.cat([groups.units[held] for held in folds])
    advised = {name: _joined([x.errors for x in parts]) for name, parts in measured.items()}
    savings = Savings(sizes, units, advised, _joined(free))
    return Comparison(
        savings=savings,
        target=savings.target(score, reference),
        targets={name: savings.target(name, reference) for name in METRICS},
        advice_error={name: _root_mean([x.advice_error for x in parts], units) for name, parts in measured.items()},
        corrected_error={
            name: _root_mean([x.corrected_error for x in parts], units) for name, parts in measured.items()
        },
        left_out=left_out,
    )
