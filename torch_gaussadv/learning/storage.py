"""A learner's state as a file, and as release 0.1.0 pickled it."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..advice import Trust
from ..common.codec import grouped, named_tensors
from ..common.files import StrPath, load_tensors, reading, save_tensors
from ..common.labels import Labels
from ..common.tensors import as_tensor, compact, place
from ..data.moments import Moments
from ..effects.model import ErrorModel
from ..estimate import Estimate
from ..gaussians.covariance import Full
from ..gaussians.gaussian import Gaussian
from ..gaussians.low_rank import LowRank
from ..problems.arguments import ADVISED_PARTS, GivenAdvice, read_advice
from ..problems.options import TENSOR_OPTIONS, Options
from ..problems.pipeline import prepare
from ..problems.problem import Problem
from ..testers.assumptions.verdict import first_found
from .progress import Progress
from .schedule import Look, Schedule
from .watch import Watch

_WATCH_COUNTS = ("n_rows", "block_size", "examined")

# Tensors by group and by name.
TensorGroups = dict[str, dict[str, Any]]


class State(NamedTuple):
    """All that a learner holds. There is no ``progress`` before the first sample."""

    options: Options
    advice: GivenAdvice
    schedule: Schedule
    progress: Progress | None


class Candidate(NamedTuple):
    """A candidate in the pickles of release 0.1.0."""

    mean: Tensor | None
    covariance: Tensor | None


def _as_tensors(given: dict[str, Any]) -> dict[str, Tensor]:
    """Options, advice and trust may hold numbers, arrays or a ``LowRank``."""
    if isinstance(covariance := given.get("covariance"), LowRank):
        given = given | {"covariance": None, "factor": covariance.factor, "diagonal": covariance.noise}
    return {name: as_tensor(value, name) for name, value in given.items() if value is not None}


def _progress_groups(progress: Progress) -> dict[str, Any]:
    groups: dict[str, Any] = {
        "total": progress.total,
        "state": {"mismatch": progress.watch.violation, "stopped": progress.stopped},
        "watch": {"window": progress.watch.window, "blocks": progress.watch.blocks},
    }
    if progress.result is not None:
        # What the batch shares, such as a known covariance, is stored once.
        shared = ("_covariance", "_span")
        stored = progress.result.to_stored()
        groups["result"] = {name: compact(x, 2) if name in shared else x for name, x in stored.items()}
    learned = ADVISED_PARTS[progress.problem.options.kind]
    for start, candidate in progress.candidates.items():
        parts = {"mean": candidate.mean} if "mean" in learned else {}
        if "covariance" in learned:
            parts["covariance"] = candidate.covariance.dense()
        groups[f"candidate{start}"] = parts
    return groups | {f"fresh{start}": moments for start, moments in progress.fresh.items()}


def save_state(path: StrPath, state: State) -> None:
    options = dict(vars(state.options))
    groups = {
        "options": _as_tensors({name: options.pop(name) for name in TENSOR_OPTIONS}),
        "advice": _as_tensors({name: x for name, x in state.advice.parts.items() if name != "uncertainty"}),
        "uncertainty": _as_tensors({"covariance": state.advice.parts.get("uncertainty")}),
    }
    if state.advice.errors is not None:
        groups["errors"] = state.advice.errors.tensors()
    if state.advice.trust is not None:
        groups["trust"] = _as_tensors(Trust(*state.advice.trust)._asdict())
    header = {"options": options, "looks": state.schedule.looks, "cap": state.schedule.cap, "n_samples": 0}
    header["columns"] = state.advice.columns
    if state.progress is not None:
        groups |= _progress_groups(state.progress)
        header["n_samples"] = state.progress.n_samples
        header["watch"] = {name: getattr(state.progress.watch, name) for name in _WATCH_COUNTS}
        header["dtype"] = str(state.progress.total.dtype).removeprefix("torch.")
    save_tensors(path, "learner", header, named_tensors(groups, "."))


def _candidate(problem: Problem, mean: Tensor | None = None, covariance: Tensor | None = None) -> Gaussian:
    """Only what a problem learns is stored, and the rest is the advice's."""
    advice = problem.advice
    return Gaussian(
        advice.mean if mean is None else mean, advice.covariance if covariance is None else Full(covariance)
    )


def _read_progress(options: Options, advice: GivenAdvice, header: dict[str, Any], groups: TensorGroups) -> Progress:
    def moments(tensors: dict[str, Any]) -> Moments:
        dtype = getattr(torch, header["dtype"])
        stored = Moments(tensors["fold_count"], tensors["fold_mean"], tensors.get("fold_scatter"), dtype)
        return stored.to(stored.device)

    def numbered(prefix: str) -> dict[int, dict[str, Any]]:
        return {int(name.removeprefix(prefix)): group for name, group in groups.items() if name.startswith(prefix)}

    total = moments(groups["total"])
    problem, _ = prepare(options, total, advice)
    # Version 1 kept no rows, so its checks start afresh.
    watch = replace(Watch.start(problem, total.batch_shape), **groups.get("watch", {}), **header.get("watch", {}))
    result = Estimate.from_stored(groups["result"] | {"columns": advice.columns}) if "result" in groups else None
    return Progress(
        problem=problem,
        n_samples=header["n_samples"],
        total=total,
        watch=replace(watch, violation=first_found(watch.violation, groups["state"]["mismatch"])),
        stopped=groups["state"]["stopped"],
        result=result,
        candidates={start: _candidate(problem, **parts) for start, parts in numbered("candidate").items()},
        fresh={start: moments(tensors) for start, tensors in numbered("fresh").items()},
    )


def _labels(stored: list[str] | None) -> Labels | None:
    return None if stored is None else tuple(stored)


def load_state(path: StrPath, device: torch.device | str) -> State:
    header, tensors = load_tensors(path, "learner")
    groups = grouped({name: place(tensor, device) for name, tensor in tensors.items()}, ".")
    with reading(path, "learner"):
        for stored in groups.values():
            if "factor" in stored:
                stored["covariance"] = LowRank(stored.pop("factor"), stored.pop("diagonal"))
        settings = header["options"] | {"covariance_columns": _labels(header["options"].get("covariance_columns"))}
        options = Options(**settings, **groups.get("options", {}))
        if "uncertainty" in groups:
            groups["advice"]["uncertainty"] = groups["uncertainty"]["covariance"]
        advice = GivenAdvice(
            parts=groups["advice"],
            trust=Trust(**groups["trust"]) if "trust" in groups else None,
            columns=_labels(header.get("columns")),
            errors=ErrorModel.from_tensors(groups["errors"]) if "errors" in groups else None,
        )
        schedule = Schedule(tuple(Look(*look) for look in header["looks"]), header["cap"])
        progress = _read_progress(options, advice, header, groups) if "total" in groups else None
    return State(options, advice, schedule, progress)


def upgrade_pickled(old: dict[str, Any]) -> State:
    """From the attributes of a learner of release 0.1.0."""
    options = old["_options"]
    advice = read_advice(options.kind, old["_advice"], old["_trust"])
    if old["_total"] is None:
        return State(options, advice, old["schedule"], None)
    problem, _ = prepare(options, old["_total"], advice)
    watch = Watch.start(problem, old["_total"].batch_shape)
    progress = Progress(
        problem=problem,
        n_samples=old["n_samples"],
        total=old["_total"],
        watch=replace(watch, violation=first_found(watch.violation, old["_mismatch"])),
        stopped=old["_stopped"],
        result=old["_result"],
        candidates={start: _candidate(problem, *parts) for start, parts in old["_candidates"].items()},
        fresh=old["_fresh"],
    )
    return State(options, advice, old["schedule"], progress)
