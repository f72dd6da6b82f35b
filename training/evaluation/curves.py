"""Error against the number of samples on held-out tasks, and the samples needed to reach a target."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from torch_gaussadv.advice import Advice
from torch_gaussadv.common.checks import require_choice
from torch_gaussadv.common.devices import Device, choose_device
from torch_gaussadv.data.episodes import take
from torch_gaussadv.data.groups import Groups
from torch_gaussadv.learning.schedule import advice_free_samples
from torch_gaussadv.predictors import predict
from torch_gaussadv.predictors.calling import in_eval_mode

from ..fitting.estimators import EstimatorModule, choose_estimator
from ..tasks.known_truths import Tasks
from .advice_free import SINGULAR_LOSS, Fitness
from .evaluator import Evaluator, memory_budget
from .noise import UNKNOWN, Explained, Interval, UnitNoise, interval, resample
from .simulation import paper_sizes, simulated_errors

METRICS = {"likelihood": "negative log-likelihood", "mean": "squared error of the mean"}
KNOWN_TRUTH = "total variation"
_SIZE_STEPS = 17
# The mean's error is an unbiased estimate, which can be zero or less.
_LEAST_ERROR = 1e-4
# An error that exceeds another by this share is the same, but for rounding.
_SAME = 1e-9


def crossing(curves: Tensor, sizes: Tensor, target: Tensor, *, linear: bool = False) -> Tensor:
    """The n after which each curve (..., S) stays at or below its target (...).

    It is interpolated in ln n, or in n if ``linear`` and from 0. A curve that meets its target at n = 0 needs none.
    """
    above = curves > target[..., None]
    right = (above * torch.arange(1, len(sizes) + 1, device="cpu")).amax(-1, keepdim=True)
    low = (right - 1).clamp_min(0)
    high = right.clamp_max(len(sizes) - 1)
    before, after = curves.gather(-1, low), curves.gather(-1, high)
    share = ((before - target[..., None]) / (before - after)).where(low < high, 0)
    n = sizes[low] + (sizes[high] - sizes[low]) * share
    if not linear:
        n = (sizes[low] * (sizes[high] / sizes[low]) ** share).where(sizes[low] > 0, n)
    is_enough = (sizes[0] == 0) & ~above[..., 0]
    return n.where(right < len(sizes), math.inf)[..., 0].masked_fill(is_enough, 0)


@dataclass(frozen=True, eq=False)
class Curves:
    """Errors (tasks, sizes) with and without the advice; lower is better.

    Attributes:
        metric: ``"total variation"`` against the empirical estimate where the truth is known. On real groups it is
            one of ``METRICS``, against the best estimate without advice.
        clusters: (tasks,). Tasks of one cluster are resampled together.
        fitness: at each size, whether the errors without advice can be compared with; by default they can.
        note: why a count may be larger than ``compare`` finds. One that shows no saving prints with it.
        draws: (tasks,), where the tasks of one random draw were estimated together.
    """

    metric: str
    sizes: Tensor
    advised: Tensor
    advice_free: Tensor
    clusters: Tensor
    fitness: Sequence[Fitness] | None = None
    note: str | None = None
    draws: Tensor | None = None

    def _replicates(self, advised: bool) -> Tensor:
        errors = (self.advised if advised else self.advice_free).clamp_max(SINGULAR_LOSS)
        if self.metric == KNOWN_TRUTH:
            return resample(errors, self.clusters)
        return UnitNoise(self.clusters, self.draws).resample(errors)

    def _interval(self, replicates: Tensor, are_counts: bool = False) -> Interval:
        if self.metric == KNOWN_TRUTH:
            return interval(replicates)
        limits = (float(self.sizes[0]), float(self.sizes[-1])) if are_counts else ()
        return UnitNoise(self.clusters).interval(replicates, *limits)

    def _explained(self, needed: Interval, most: float) -> Interval:
        if self.note is None or needed.value < most:
            return needed
        beyond = f"beyond is more than the {int(self.sizes[-1]):,} rows tried; " if needed.high == math.inf else ""
        explained = Explained(*needed)
        explained.note = beyond + self.note
        return explained

    def position(self, n: int) -> int:
        sizes = self.sizes.long().tolist()
        if n not in sizes:
            raise ValueError(f"{n} is not among the sizes that were tried, {sizes}")
        return sizes.index(n)

    def fitness_at(self, n: int) -> Fitness:
        if self.fitness is None:
            return Fitness(torch.zeros_like(self.clusters, dtype=torch.bool))
        return self.fitness[self.position(n)]

    def without_wild(self, n: int) -> "Curves":
        """Without the few groups on which the estimate from ``n`` rows alone breaks down."""
        kept = ~self.fitness_at(n).wild
        fitness = None if self.fitness is None else [x._replace(wild=x.wild[kept]) for x in self.fitness]
        parts = {name: getattr(self, name)[kept] for name in ("advised", "advice_free", "clusters")}
        return replace(self, fitness=fitness, draws=None if self.draws is None else self.draws[kept], **parts)

    @property
    def singular(self) -> list[bool]:
        """At each size, whether the mean error without advice means nothing, as that estimate broke down."""
        if self.fitness is None:
            return (~self.advice_free.isfinite().all(0)).tolist()
        return [x.reason is not None or bool(x.wild.any()) for x in self.fitness]

    def error(self, advised: bool = True) -> list[Interval]:
        """The mean error at each size."""
        return [self._interval(column) for column in self._replicates(advised).T]

    def samples_needed(self, target: float, advised: bool = True) -> Interval:
        """The n from which the mean error is at most ``target``; the least size if it always is."""
        curves = self._replicates(advised)
        needed = self._interval(crossing(curves, self.sizes, curves.new_full(curves.shape[:1], target)), True)
        return self._explained(needed, math.inf)

    def matching(self, n: int) -> Tensor:
        """The n from which the advised error is at most the advice-free one at ``n``, and then its replicates."""
        curves, level = self._replicates(True), self._replicates(False)[:, self.position(n)]
        is_mean = self.metric == METRICS["mean"]
        if is_mean:
            # A mean's precision grows in proportion to the rows, so it is what to interpolate.
            curves, level = (-1 / x.clamp_min(_LEAST_ERROR) for x in (curves, level))
        return crossing(curves, self.sizes, level + _SAME * level.abs(), linear=is_mean)

    def samples_to_match(self, n: int) -> Interval:
        """The n from which the advised error is at most the advice-free one at ``n``, one of the sizes.

        It is NaN where that cannot be compared with, and ``fitness_at(n).reason`` then says why.
        """
        if self.fitness_at(n).reason is not None:
            return UNKNOWN
        kept = self.without_wild(n)
        needed = kept._interval(kept.matching(n), True)
        if self.metric == KNOWN_TRUTH:
            return needed
        # Counts stop at both ends of the sizes, which hides their noise. The errors at n do not.
        behind = kept._interval((kept._replicates(True) - kept._replicates(False))[:, self.position(n)])
        low = needed.low if behind.low > 0 else min(needed.low, n)
        high = needed.high if behind.high < 0 else max(needed.high, n)
        return self._explained(Interval(needed.value, float(low), float(high)), n)

    def to_json(self) -> dict[str, object]:
        errors = {name: [x.to_json() for x in self.error(name == "advised")] for name in ("advised", "advice_free")}
        singular = {} if self.metric == KNOWN_TRUTH else {"singular": self.singular}
        return {"metric": self.metric, "sizes": self.sizes.long().tolist(), **errors, **singular}


def default_sizes(tasks: Tasks | Groups, epsilon: float = 0.1, estimator: EstimatorModule | None = None) -> list[int]:
    """A geometric range: up to past the advice-free count and the paper's, or up to what most groups can spare."""
    if isinstance(tasks, Groups):
        return tasks.spare_sizes
    dim = tasks.dim
    most = 2 * advice_free_samples(tasks.kind, dim, epsilon)
    sizes = {round(2 * (most / 2) ** (k / _SIZE_STEPS)) for k in range(_SIZE_STEPS + 1)}
    return sorted(sizes.union(paper_sizes(estimator, dim) if estimator and estimator.method == "paper" else ()))


def _note(advice: Advice, score: str) -> str | None:
    """How these curves differ from what ``compare`` reports."""
    differences = []
    if score == "likelihood":
        differences.append(
            "this is by the likelihood of new rows, which mostly judges the advised covariance, and score='mean' "
            "judges the mean alone"
        )
    if getattr(advice, "errors", None) is None:
        differences.append("the advice is used as it is, where compare first calibrates it on the other groups")
    return "; ".join(differences) or None


@torch.no_grad()
def evaluate(
    predictor: nn.Module | Advice,
    tasks: Tasks | Groups,
    sizes: Sequence[int] | None = None,
    *,
    estimator: EstimatorModule | None = None,
    score: str | None = None,
    repeats: int | None = None,
    seed: int = 0,
    memory_mb: float | None = None,
    device: Device | None = None,
) -> Curves:
    """Measure a predictor, or its advice, on held-out tasks.

    Known truths are simulated through ``Moments``, all sizes in one batch, so the cost does not grow with n. Groups
    with no rows to spare at the largest size are left out. On the others, calibrated advice has the curves that
    ``compare`` gives it. Any other is used as it is, where ``compare`` would first calibrate it on the other groups.

    A known truth is judged by total variation, against the empirical estimate. Intervals are 95% bootstraps over tasks,
    or over units.

    Args:
        sizes: the sample counts; at 0 the estimate is the advice itself.
        estimator: what corrects the advice, such as ``TestAndOptimizeMean(method="lasso")``; by default the blend. It
            is of the tasks' kind. On groups and joint tasks it may also be the covariance's, which leaves the mean
            empirical. ``method="paper"`` draws the samples that it asks for, and has an error of 1 at smaller sizes.
            Where it cannot run, a ``SampleCountError`` gives its count: on too few samples, and for a covariance past
            10⁹ simulated numbers.
        score: on groups, the ``"likelihood"`` of held-out rows, which is the default, or the error of the ``"mean"``.
        repeats: sample sets for each task and size; by default 1 for known truths, and for groups as in ``compare``.
        memory_mb: the batch is split to stay near this; by default 512, or a quarter of a GPU's memory.
        device: where the estimates are made; by default where the predictor, the advice or the tasks are.
    """
    device = choose_device(device, predictor, tasks.features)
    memory_mb = memory_budget(memory_mb, device)
    estimator = choose_estimator(estimator, tasks.kind, tasks.dim, has_rows=isinstance(tasks, Groups))
    if isinstance(predictor, nn.Module):
        with in_eval_mode(predictor):
            advice = predict(predictor, tasks.features)
    else:
        advice = predictor
    sizes = sorted(set(default_sizes(tasks, estimator=estimator) if sizes is None else sizes))
    if not sizes or sizes[0] < 0 or sizes[-1] < 1:
        raise ValueError(f"sizes must be sample counts, none negative and one at least 1, not {sizes}")
    grid = torch.tensor(sizes, dtype=torch.float64, device="cpu")
    if not isinstance(tasks, Groups):
        if score is not None:
            raise ValueError("score= is for real groups; a known truth is judged by total variation")
        errors = simulated_errors(estimator, tasks, take(advice, ...).to(device), sizes, repeats or 1, seed, memory_mb)
        return Curves(KNOWN_TRUTH, grid, *errors, torch.zeros(len(tasks), device="cpu"))

    require_choice(score := score or "likelihood", tuple(METRICS), "score")
    kept = tasks.sizes > sizes[-1]
    if not kept.any():
        raise ValueError(f"no group has more than {sizes[-1]} rows; the largest has {int(tasks.sizes.max())}")
    evaluator = Evaluator(tasks, kept, sizes, repeats, seed, memory_mb, estimator, device)
    advised = evaluator.advised(take(advice, kept.nonzero()[:, 0]))
    free, fitness = evaluator.advice_free()
    errors = getattr(advised, score), getattr(free, score)
    note = _note(advice, score)
    return Curves(METRICS[score], grid, *errors, tasks.units[kept], fitness if score == "likelihood" else None, note)
