"""The steps of a comparison: each source is fitted outside a fold of units, and tested within it."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torch_gaussadv.advice import Advice
from torch_gaussadv.data.episodes import take
from torch_gaussadv.data.folds import Fold, group_order, unit_folds
from torch_gaussadv.data.groups import Groups
from torch_gaussadv.effects.fitting.run import LEAST_UNITS, calibrate
from torch_gaussadv.gaussians.low_rank import low_rank_or_matrix

from ..fitting.estimators import fingerprint
from .advice_free import Fitness
from .evaluator import Errors, Evaluator
from .savings import POOLED
from .sources import Fitter, GroupAdvice, from_predictor
from .store import Step, Store

# The fewest folds that leave every source enough units to be calibrated on are taken.
_FOLD_COUNTS = (3, 4, 6)
# A comparison calibrates once for each source and fold, so each gets this share of the usual episodes.
_CALIBRATION_EFFORT = 0.25
_PROGRESS_LAYOUT = "{desc} (step {n} of {total})"


def _is_ready(source: GroupAdvice | Fitter) -> bool:
    """Whether it learns nothing from the other groups, and so needs no folds."""
    return isinstance(source, GroupAdvice) and source.calibrated is not None


def choose_folds(
    groups: Groups, tested: Tensor, sources: Mapping[str, GroupAdvice | Fitter], at_once: bool, seed: int
) -> list[Fold]:
    """Folds of the ``tested`` groups."""
    single = Fold(groups, tested)
    # Where the test groups are given, pooled advice does without a calibration if it must.
    needs = {} if at_once and single.outside.any() else {POOLED: torch.ones_like(tested)}
    needs |= {name: x.usable for name, x in sources.items() if isinstance(x, GroupAdvice) and x.calibrated is None}
    n_tested = len(groups.units[tested].unique())
    ways = []
    if at_once or n_tested == 1 or _FOLD_COUNTS[0] * n_tested <= len(groups.units.unique()):
        ways.append([single])
    if not at_once and n_tested > 1:
        ways += [unit_folds(groups, count, seed, among=tested) for count in _FOLD_COUNTS]
    for folds in ways:
        n_outside = {
            name: min(len(groups.units[usable & fold.outside].unique()) for fold in folds)
            for name, usable in needs.items()
        }
        if all(count >= LEAST_UNITS for count in n_outside.values()):
            return folds
    name = min(n_outside, key=n_outside.__getitem__)
    raise ValueError(
        f"calibrating {name!r} needs at least {LEAST_UNITS} units (groups, or values of the hold-out column) besides "
        f"the tested ones, and it has {n_outside[name]}"
    )


def _pooled(fold: Fold) -> GroupAdvice:
    """The average of the groups outside it."""
    others, outside = fold.train(), fold.outside
    raw = Advice(others.mean.mean(0))
    if len(others.units.unique()) >= LEAST_UNITS:
        return GroupAdvice(raw, outside)
    return GroupAdvice(raw, outside, Advice(raw.mean, low_rank_or_matrix(others.pooled_covariance)))


def _joined(parts: Sequence[tuple[Fold, dict[str, Tensor]]]) -> dict[str, Tensor]:
    """What was measured on each fold, in the order of the groups."""
    order = group_order(fold for fold, _ in parts)
    return {key: torch.cat([measured[key] for _, measured in parts])[order] for key in parts[0][1]}


def _advice_free(evaluator: Evaluator, store: Store) -> tuple[Errors, list[Fitness]]:
    def work() -> Step:
        errors, fitness = evaluator.advice_free()
        wild = torch.stack([x.wild for x in fitness])
        return Step(errors._asdict() | {"wild": wild}, [text for x in fitness for text in (x.reason, x.cause)])

    tensors, texts = store.step(work, "without advice", *Fitness._fields)
    fitness = [Fitness(*fields) for fields in zip(tensors["wild"], texts[::2], texts[1::2], strict=True)]
    return Errors(tensors["likelihood"], tensors["mean"]), fitness


def _fit_outside(fold: Fold, source: GroupAdvice | Fitter, seed: int, device: torch.device) -> tuple[Advice, Advice]:
    """The source's advice before and after calibration."""
    groups = fold.groups
    if not isinstance(source, GroupAdvice):
        source = from_predictor(groups, source(fold.train()), groups.features)
        if source.calibrated is None:
            raise ValueError("a function must return a calibrated predictor, such as cross_fit(groups, ...).predictor")
    if source.calibrated is not None:
        return source.raw, source.calibrated
    usable = source.usable & fold.outside
    options: dict[str, Any] = {"seed": seed, "effort": _CALIBRATION_EFFORT, "progress": False, "device": device}
    return source.raw, calibrate(groups.select(usable), take(source.raw, usable), **options)(source.raw)


def _measure(evaluator: Evaluator, store: Store, source: GroupAdvice | Fitter, fold: Fold) -> dict[str, Tensor]:
    """The fields of ``Errors``, and the advice's errors, for the groups that the ``fold`` holds out."""

    def work() -> Step:
        raw, advice = (take(x, evaluator.tested) for x in _fit_outside(fold, source, evaluator.seed, evaluator.device))
        chosen = fold.held[evaluator.tested]
        errors = evaluator.advised(advice, chosen)._asdict()
        before, after = (evaluator.advice_error(x)[chosen] for x in (raw, advice))
        return Step(errors | {"advice_error": before, "corrected_error": after})

    identity = source if isinstance(source, GroupAdvice) else getattr(source, "fingerprint", None)
    estimator = fingerprint(evaluator.module, Groups.kind)
    return (work() if identity is None else store.step(work, identity, fold.held, *estimator)).tensors


def run_steps(
    evaluator: Evaluator, store: Store, sources: Mapping[str, GroupAdvice | Fitter], folds: list[Fold], progress: bool
) -> tuple[Errors, list[Fitness], dict[str, dict[str, Tensor]]]:
    """The errors without advice, their fitness, and what was measured of each source and of pooled advice.

    Each step is stored as it finishes. That without advice serves every estimator, and the others only the evaluator's.
    """
    single = [Fold(folds[0].groups, evaluator.tested)]
    steps = [(name, x, fold) for name, x in sources.items() for fold in (single if _is_ready(x) else folds)]
    steps += [(POOLED, _pooled(fold), fold) for fold in folds]
    parts: dict[str, list] = {name: [] for name, _, _ in steps}
    layout: dict[str, Any] = {"bar_format": _PROGRESS_LAYOUT, "leave": False, "mininterval": 0, "initial": 1}
    hidden = None if progress else True
    with tqdm(desc="estimating without advice", total=len(steps) + 1, disable=hidden, **layout) as bar:
        free, fitness = _advice_free(evaluator, store)
        for name, source, fold in steps:
            bar.set_description_str(f"{'testing' if _is_ready(source) else 'fitting and testing'} {name!r}", False)
            bar.update()
            parts[name].append((fold, _measure(evaluator, store, source, fold)))
    return free, fitness, {name: _joined(x) for name, x in parts.items()}
