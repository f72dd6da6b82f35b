"""Run a study: share out the jobs, keep each as it finishes, and sum them up."""

import dataclasses
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from lightning.fabric import Fabric
from torch import nn
from tqdm.auto import tqdm

from torch_gaussadv.common.devices import read_device
from torch_gaussadv.common.files import StrPath, load_json, save_json
from torch_gaussadv.learning.schedule import advice_free_samples

from ..evaluation.curves import KNOWN_TRUTH, Curves
from ..evaluation.noise import interval, resample
from ..evaluation.simulation import require_affordable
from ..fitting.estimators import EstimatorModule, choose_estimator, fingerprint, require_nothing_to_learn
from ..reports.pages import write_report
from ..tasks.families import Family
from .config import StudyConfig
from .subject import Subject
from .sweeps import run_job

_ETA_STEPS = 50
# These choose the jobs, so a study that resumes may change them. A job keeps its own levels and estimator.
_CHOOSING = ("kinds", "sweeps", "levels", "n_seeds", "methods", "solver", "estimator")


class _Job(NamedTuple):
    kind: str
    method: str
    sweep: str
    repeat: int

    @property
    def file_name(self) -> str:
        # The blend's jobs have the names that they had as the only method, so that such studies resume.
        method = "" if self.method == "blend" else f"-{self.method}"
        return f"{self.kind}-{self.sweep}-{self.repeat}{method}.json"


def paper_shapes(kind: str, dim: int, l1_error: float, epsilon: float) -> tuple[float, float]:
    """The paper's lower rate and its upper rate at the best η, each as a share of its value for useless advice."""
    entries = dim if kind == "mean" else dim**2
    squared = (l1_error / epsilon) ** 2
    shares = [k / _ETA_STEPS for k in range(_ETA_STEPS + 1)]
    if kind == "mean":
        # The mean's η runs to ¼, and the covariance's to 1.
        upper = min(dim ** (-x / 4) + min(1, squared / dim ** (1 - x)) for x in shares) / (1 + dim**-0.25)
    else:
        upper = min(dim**-x + min(1, squared / dim ** (2 - x)) for x in shares) / (1 + 1 / dim)
    return min(entries, squared) / entries, upper


def _joined(repeats: list[dict[str, list]], name: str) -> torch.Tensor:
    return torch.tensor([row for repeat in repeats for row in repeat[name]], dtype=torch.float64, device="cpu")


def joined_curves(repeats: list[dict[str, list]]) -> Curves:
    """The error curves measured under each seed, with each seed's tasks as one cluster."""
    clusters = torch.arange(len(repeats), device="cpu").repeat_interleave(len(repeats[0]["advised"]))
    # Jobs that release 0.1.0 stored start at 2 samples, and later ones at 0.
    count = min(len(repeat["sizes"]) for repeat in repeats)
    sizes = torch.tensor(repeats[0]["sizes"][-count:], dtype=torch.float64, device="cpu")
    advised, free = (
        torch.cat([_joined([repeat], name)[:, -count:] for repeat in repeats]) for name in ("advised", "advice_free")
    )
    return Curves(KNOWN_TRUTH, sizes, advised, free, clusters)


def summarize(
    config: StudyConfig, kind: str, sweep: str, level: float, repeats: list[dict[str, list]]
) -> dict[str, Any]:
    """One point of the plots, from its measurements under each seed."""
    curves = joined_curves(repeats)
    means = {
        name: interval(resample(_joined(repeats, name), curves.clusters)).to_json()
        for name in ("l1_error", "l2_error", "certified")
    }
    free = advice_free_samples(kind, config.dim(kind), config.epsilon, config.delta)
    lower, upper = paper_shapes(kind, config.dim(kind), float(_joined(repeats, "l1_error").mean()), config.epsilon)
    return {
        "kind": kind,
        "sweep": sweep,
        "level": level,
        **means,
        "needed": curves.samples_needed(config.epsilon).to_json(),
        "advice_free_needed": curves.samples_needed(config.epsilon, advised=False).to_json(),
        "advice_free_certified": free,
        "paper_lower_shape": math.ceil(free * lower),
        "paper_upper_shape": math.ceil(free * upper),
        "curves": curves.to_json(),
    }


def _stored_job(path: Path, settings: dict[str, Any]) -> list | None:
    if not path.exists():
        return None
    job = load_json(path, "study-job")
    if changed := [name for name in (*settings, *job["settings"]) if job["settings"].get(name) != settings.get(name)]:
        raise ValueError(
            f"{path.parent.parent} holds a study with another {changed[0]}; write this one to a new folder"
        )
    return job["levels"]


def _job_settings(stored: dict[str, Any], job: _Job, estimator: EstimatorModule) -> dict[str, Any]:
    settings = {name: value for name, value in stored.items() if name not in _CHOOSING}
    settings["levels"] = stored["levels"][job.sweep]
    if options := [x for x in fingerprint(estimator, job.kind) if not x.startswith(("epsilon=", "delta="))]:
        settings["estimator"] = ", ".join(options)
    return settings


def _estimators(config: StudyConfig, subject: Subject) -> dict[tuple[str, str], EstimatorModule]:
    """By kind and method. One that cannot run is refused before any job has."""
    found = {(kind, x.options.method): x for kind in config.kinds for x in subject.estimators(config, kind)}
    # Each task is learned once for its error, and once for its count.
    n_runs = 2 * config.n_tasks * config.n_seeds * sum(map(len, config.levels.values()))
    for (kind, _), estimator in found.items():
        require_nothing_to_learn(estimator, "a study")
        choose_estimator(estimator, kind, config.dim(kind))
        require_affordable(estimator, config.dim(kind), n_runs)
    return found


def run_study(
    config: StudyConfig,
    out: StrPath,
    *,
    make_predictor: Callable[[int], nn.Module] | None = None,
    family: Family | None = None,
    estimator: EstimatorModule | None = None,
    fabric: Fabric | None = None,
    progress: bool = True,
) -> dict[str, Any]:
    """Run the study, write its JSON, CSV, plots and HTML report into ``out``, and return the JSON's content.

    Finished jobs are kept in ``out``, so a second call resumes, and may add kinds, methods, sweeps or seeds. With a
    launched ``fabric`` each process runs its share of the jobs on its own device, and the first writes the report.

    Any other change of settings is refused, as are other layers or other tasks; a change inside ``forward`` cannot be
    seen. The same settings give the same result on the same machine. Every sweep but ``capacity`` works with
    ``make_predictor``.

    Every method gets the same tasks and samples, and predictors that were trained through it; ``paper`` gets the
    blend's. Each of the result's ``points`` has a ``kind``, a ``method``, a ``sweep``, a ``level`` and these fields.
    The measured ones are ``[value, low, high]``, a 95% bootstrap over seeds and over the tasks within them.

    - ``l1_error``, ``l2_error``: the advice's error, in the coordinates that it whitens.
    - ``needed``: the n from which the mean total variation to the truth is at most ε. 0 means that the advice alone is
      enough, and ``None`` is past twice the advice-free count.
    - ``certified``: the samples that ``learn`` draws.
    - ``advice_free_needed``, ``advice_free_certified``: the same two for the empirical estimate.
    - ``paper_lower_shape``, ``paper_upper_shape``: the paper's rates at this ℓ1 error, scaled to the advice-free count
      at useless advice. The covariance's rates stand in for the joint problem.
    - ``curves``: the error at each n.

    Args:
        make_predictor: from a seed to a fresh module of your own, which is trained in place of the MLP.
        family: your own tasks, as an object with ``sample(n_tasks, seed, shift)``. It sets the kind and the dimension.
        estimator: one with options of your own, in place of the config's ``methods``. It sets the kind, and aims at the
            config's ε and δ.
    """
    out = Path(out)
    subject = Subject(make_predictor, family, estimator)
    config = subject.adapt(config)
    stored = dataclasses.asdict(config) | subject.names()
    config = dataclasses.replace(config, device=str(read_device(config.device) if fabric is None else fabric.device))
    rank, world = (0, 1) if fabric is None else (fabric.global_rank, fabric.world_size)
    estimators = _estimators(config, subject)
    sweeps = [(*key, sweep) for key in estimators for sweep in config.sweeps]
    jobs = [_Job(*sweep, repeat) for sweep in sweeps for repeat in range(config.n_seeds)]
    paths = {job: out / "jobs" / job.file_name for job in jobs}
    settings = {job: _job_settings(stored, job, estimators[job.kind, job.method]) for job in jobs}
    done = {job: levels for job in jobs if (levels := _stored_job(paths[job], settings[job])) is not None}
    mine = jobs[rank::world]
    todo = [job for job in mine if job not in done]
    paths[jobs[0]].parent.mkdir(parents=True, exist_ok=True)
    hidden = None if progress and rank == 0 else True
    for job in tqdm(todo, "study", total=len(mine), initial=len(mine) - len(todo), unit="job", disable=hidden):
        done[job] = run_job(config, estimators[job.kind, job.method], job.sweep, job.repeat, subject)
        save_json(paths[job], "study-job", {"settings": settings[job], "levels": done[job]})
    if world > 1:
        # The processes need not share a disk.
        shares: list[Any] = [None] * world
        torch.distributed.all_gather_object(shares, {job: done[job] for job in mine})
        done = {job: levels for share in shares for job, levels in share.items()}
    points = []
    for kind, method, sweep in sweeps:
        repeats = [done[_Job(kind, method, sweep, repeat)] for repeat in range(config.n_seeds)]
        for level, *measured in zip(config.levels[sweep], *repeats, strict=True):
            points.append({"method": method} | summarize(config, kind, sweep, level, measured))
    results = {"config": stored, "points": points}
    if rank == 0:
        save_json(out / "results.json", "study", results)
        write_report(results, out)
    return results


def load_study(path: StrPath) -> dict[str, Any]:
    """Read a study's ``results.json``. That of a study on a table has no ``points``.

    It has ``all_groups``, or for one new group ``sources``, or both. The sources are of its first ``method``, and
    ``other_methods`` lists the same for each of the others.
    """
    content = load_json(path, "study")
    return {name: value for name, value in content.items() if name not in ("format", "version")}
