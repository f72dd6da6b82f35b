"""``calibrate``: read its arguments, and run its three steps on folds of units."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ...advice import Advice, TrustedAdvice, advised_columns, advised_uncertainty
from ...common.devices import CPU, Device, choose_device, on_device, with_float64
from ...common.labels import Labels, find_order, reorder
from ...common.seeding import seeded
from ...common.tensors import full_precision, read_aligned
from ...data.episodes import take
from ...data.folds import unit_folds
from ...data.groups import Groups
from ...gaussians.covariance import Covariance
from ...gaussians.low_rank import LowRank
from ...problems.arguments import Arguments
from ..calibration import Calibration
from ..model import ErrorModel, HeldOutScores, Hierarchy, Settings, Weights
from .gaps import informative, without_gaps
from .scores import take_scores
from .structure import learn_structure
from .trials import FittedFold, Trial, cycle_through_groups
from .tuning import tune

LEAST_UNITS = 3
MAX_DIM = 10_000
_FOLDS = 4
# Progress is shown after this many seconds.
PATIENCE = 3
# The numbers of rows that are calibrated for, as far as they leave half of a typical group's rows to hold out.
# Up to the second number, one row is enough.
_SIZES = (1, 2, 3, 5, 10, 20, 40)
_FEW = 3
# Episodes to take scores from at each size. Half as many choose the settings. Wide rows need fewer.
_EPISODES = 480
_LEAST_EPISODES = 96
_EPISODE_NUMBERS = 2**13
# Past this many columns the least number of episodes falls too, down to the second number.
_VERY_WIDE = 512
_LEAST_VERY_WIDE_EPISODES = 24
_EPISODES_A_GROUP = 24
# Scores are taken from every group, up to this many times that number of episodes.
_MOST_SCORED = 4
# A correction of the means is dropped if it multiplies their held-out squared error by more than this.
_HARMFUL = 2.0


def read_group_advice(groups: Groups, advice: Any) -> TrustedAdvice:
    """In the order of the groups' columns. A part may be absent, and is otherwise for every group or shared by all.

    The uncertainty is (G, d) variances. Its directions are left out, as a calibration learns its own.
    """
    if getattr(advice, "errors", None) is not None:
        raise ValueError("this advice is calibrated already")
    mean, covariance = advice if isinstance(advice, tuple) else (advice, None)
    if advice is None:
        return TrustedAdvice(mean)
    labels, arguments, (n_groups, dim) = advised_columns(advice), Arguments(CPU, validate=True), groups.mean.shape

    def require_shape(name: str, shape: Sequence[int], *event: int) -> None:
        if shape not in (event, (n_groups, *event)):
            raise ValueError(
                f"{name} must have shape {(n_groups, *event)}, one for each group, or {event} for all, "
                f"not {tuple(shape)}"
            )

    mean = arguments.tensor(mean, "advice.mean", 1).detach().double()
    require_shape("the advised mean", mean.shape, dim)
    order = find_order(labels, groups.columns, "the advice")
    if covariance is not None:
        if not isinstance(covariance, Covariance):
            covariance = read_aligned(covariance, "advice.covariance", labels, 2)
        elif not groups.is_wide:
            covariance = covariance.dense()
        covariance = arguments.covariance(covariance.detach(), "advice.covariance")
        require_shape("the advised covariance", covariance.shape, dim, dim)
        covariance = covariance if order is None else covariance.select(order)
    stated = None
    if (uncertainty := arguments.uncertainty(advised_uncertainty(advice, mean))) is not None:
        require_shape("advice.uncertainty", uncertainty.variance.shape, dim)
        stated = reorder(uncertainty.variance.detach(), order).expand(n_groups, dim)
    return TrustedAdvice(reorder(mean, order), covariance, uncertainty=stated)


def read_groups(groups: Any) -> Groups:
    if isinstance(groups, Groups):
        return groups
    if not isinstance(groups, list | tuple) and getattr(groups, "ndim", None) != 3:
        raise ValueError(
            "groups must be Groups, a list with one table (n, d) for each group, or an array (G, n, d), not one "
            f"{type(groups).__name__}. From one DataFrame, pass [rows[columns] for _, rows in frame.groupby(by)]; "
            "from rows and labels, [X[y == label] for label in labels]"
        )
    return Groups.from_list(on_device(list(groups), CPU))


def require_units(groups: Groups, least: int) -> None:
    """Single rows cannot tell how rows differ from how groups do."""
    found = groups.repeated_units
    if found < least:
        raise ValueError(
            f"calibrating needs at least {least} independent units (groups) of 2 rows or more, and there are {found}"
        )


def _completed(groups: Groups, advice: TrustedAdvice) -> TrustedAdvice:
    """What the groups have in common stands in for a part that is not advised."""
    mean = groups.mean.mean(0) if advice.mean is None else advice.mean
    covariance = groups.pooled_covariance if advice.covariance is None else advice.covariance
    return advice._replace(mean=mean, covariance=covariance)


def _folds(groups: Groups, given: TrustedAdvice, seed: int, corrected: bool, device: torch.device) -> list[FittedFold]:
    typical = groups.sizes[groups.sizes > 1].median()
    sizes = [n for n in _SIZES if (n + 1 if n <= _FEW else 2 * n) <= typical]
    folds = []
    for fold in unit_folds(groups, _FOLDS, seed):
        others = fold.train()
        advice = _completed(others, given)
        structure = learn_structure(others, take(advice, fold.outside), corrected, device)
        folds.append(FittedFold(structure, fold.test(), take(advice, fold.held), fold.positions, sizes))
    return folds


def _correction_harms(folds: Sequence[FittedFold]) -> bool:
    """Whether it spoils the held-out means, as when few groups span only some of the directions that matter."""
    before, after = [], []
    for fold in folds:
        scale = fold.advice.covariance.variance
        before.append((fold.groups.mean - fold.advice.mean).square() / scale)
        after.append((fold.groups.mean - fold.corrected().advice.mean).square() / scale)
    return bool(torch.cat(after).sum() > _HARMFUL * torch.cat(before).sum())


def _episode_count(n_groups: int, dim: int, effort: float) -> int:
    least = min(_LEAST_EPISODES, max(_LEAST_EPISODES * _VERY_WIDE // dim, _LEAST_VERY_WIDE_EPISODES))
    usual = min(_EPISODES, max(_EPISODE_NUMBERS // dim, least), _EPISODES_A_GROUP * n_groups)
    return max(math.ceil(effort * usual), min(usual, least))


def _trials(folds: Sequence[FittedFold], count: int, generator: torch.Generator) -> Iterator[tuple[Hierarchy, Trial]]:
    n_groups = sum(len(fold.groups) for fold in folds)
    for fold in folds:
        index = cycle_through_groups(fold, math.ceil(count * len(fold.groups) / n_groups), generator)
        turns = torch.randperm(len(index), generator=generator, device="cpu") % len(fold.sizes)
        if len(index):
            yield fold.structure, Trial(fold, index, torch.tensor(fold.sizes, device="cpu")[turns], generator)


class CalibrationFit(NamedTuple):
    """What held-out ``groups`` showed about the ``advice``, which is as ``read_group_advice`` gives it.

    The ``loss`` of their rows compares between sources of advice, for the same groups, seed and effort.
    """

    groups: Groups
    advice: TrustedAdvice
    corrected: bool
    settings: Settings
    weights: Weights
    scores: HeldOutScores
    columns: Labels | None
    loss: float
    device: torch.device

    def select(self, kept: Tensor) -> "CalibrationFit":
        """With the same settings, weights and scores."""
        return self._replace(groups=self.groups.select(kept), advice=take(self.advice, kept))

    @full_precision
    @torch.inference_mode(False)
    def calibration(self) -> Calibration:
        used = _completed(self.groups, self.advice)
        structure = learn_structure(self.groups, used, self.corrected, self.device)
        return Calibration.of(
            ErrorModel(structure, self.settings, self.weights, self.scores),
            own=used.covariance if self.advice.covariance is None else None,
            low_rank=isinstance(used.covariance, LowRank),
            mean=used.mean if self.advice.mean is None else None,
            columns=self.columns,
        )


@full_precision
@torch.inference_mode(False)
@torch.no_grad()
def examine(
    groups: Any,
    advice: Any,
    seed: int,
    effort: float = 1.0,
    progress: bool = False,
    correct: bool = True,
    device: torch.device = CPU,
) -> CalibrationFit:
    """The costly part of ``calibrate``: tune the settings, and take the scores. It may ``correct`` the means."""
    if not 0 < effort < math.inf:
        raise ValueError(f"effort must be a positive number, not {effort}")
    groups, device = read_groups(groups), with_float64(device)
    require_units(groups, LEAST_UNITS)
    dim = groups.rows.shape[-1]
    if dim > MAX_DIM:
        raise ValueError(f"the groups have {dim:,} columns, past the limit of {MAX_DIM:,} for calibrating")
    groups = replace(groups, rows=groups.rows.detach().double().clone())
    given = read_group_advice(groups, advice)
    if not (kept := informative(groups)).all():
        groups, given = groups.select(kept), take(given, kept)
        require_units(groups, LEAST_UNITS)
    groups = without_gaps(groups, given.mean)
    generator = seeded(seed)
    count = _episode_count(len(groups), dim, effort)
    layout = "calibrating {percentage:3.0f}%|{bar}| {elapsed}"
    with tqdm(total=3, bar_format=layout, delay=PATIENCE, leave=False, disable=None if progress else True) as bar:

        def tick(share: float) -> None:
            bar.update(min(share, bar.total - bar.n))

        folds = _folds(groups, given, seed, correct, device)
        corrected = correct and not _correction_harms(folds)
        if corrected != correct:
            folds = _folds(groups, given, seed, corrected, device)
        folds = [fold.corrected().to(device) for fold in folds]
        tick(1)
        settings, weights, loss = tune(
            list(_trials(folds, math.ceil(count / 2), generator)), len(groups.units.unique())
        )
        tick(1)
        n_scored = min(max(count, len(groups)), _MOST_SCORED * count)
        scores = take_scores(groups, folds, settings, weights, n_scored, generator, tick)
    columns = groups.columns or advised_columns(advice)
    settings, weights = on_device((settings, weights), CPU)
    return CalibrationFit(groups, given, corrected, settings, weights, scores, columns, loss, device)


def examine_learned(
    groups: Groups,
    advice: Advice,
    seed: int,
    effort: float,
    progress: bool,
    correct: bool = True,
    device: torch.device = CPU,
) -> CalibrationFit:
    """``examine`` a predictor's advice, and keep its covariances only if they beat the groups' pooled one.

    Their noise turns a column's large errors into the other columns, which can cost all that the means would gain.
    """
    means_alone = TrustedAdvice(advice.mean, uncertainty=getattr(advice, "uncertainty", None))
    candidates = [means_alone, advice] if groups.features.shape[-1] else [means_alone]
    fits = (examine(groups, x, seed, effort, progress, correct, device) for x in candidates)
    return min(fits, key=lambda x: x.loss)


def calibrate(
    groups: Any,
    advice: Any = None,
    *,
    seed: int = 0,
    effort: float = 1.0,
    progress: bool = True,
    device: Device | None = None,
) -> Calibration:
    """Learn how advice errs, from groups and the advice that was made for each without its rows.

    The result turns more advice from that source into calibrated advice.

    It takes up to 10,000 columns. Missing cells are drawn given the rest of their rows. Where over a fifth of the
    groups lack a whole column, those are left out, with a warning. Advice without a covariance gets the groups' pooled
    one. Column names are kept, and labelled advice and rows are matched to them.

    Args:
        groups: ``Groups``, or one table (n, d) for each group. They may have any sizes, if at least 3 units have 2
            rows or more. Give dependent groups one unit.
        advice: ``Advice`` with a mean (G, d) or (d,), and a covariance (G, d, d), (d, d), ``LowRank`` or none.
            Without it, the groups' average is the advice. If it states an ``uncertainty``, (G, d), (d,) or ``LowRank``,
            the calibration learns how far its variances are true.
        effort: scales the number of episodes. Less is faster, and makes ``interval`` and ``p_value`` coarser.
        progress: show a bar on a terminal, once the work has taken some seconds.
        device: of the work and the result; by default that of the rows or the advice. MPS leaves both to the CPU.
    """
    fit = examine(groups, advice, seed, effort, progress, device=choose_device(device, groups, advice))
    return fit.calibration().to(fit.device)
