"""``compare``: the rows that each source of advice saves on the user's own groups."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_gaussadv.common.checks import require_choice
from torch_gaussadv.common.devices import Device, choose_device
from torch_gaussadv.common.files import StrPath
from torch_gaussadv.data.groups import Groups
from torch_gaussadv.errors import GaussAdvWarning
from torch_gaussadv.tables import GroupedTable
from torch_gaussadv.tables.table import abbreviate

from ..fitting.estimators import EstimatorModule
from .conclusions import describe_comparison
from .curves import METRICS, Curves
from .evaluator import Errors, Evaluator, memory_budget
from .noise import Interval, UnitNoise
from .savings import POOLED, Savings, Target, sizes_to_try
from .sources import TRAINED_ON, Fitter, GroupAdvice, read_source
from .steps import choose_folds, run_steps
from .store import Store


class NothingToTest(ValueError):
    """Every group is one that some source lacks, or was trained on."""


@dataclass(frozen=True, eq=False)
class Comparison:
    """What ``compare`` found. ``print`` gives its conclusions, and ``to_json`` all of its numbers.

    Attributes:
        target: the score and the reference number of rows that ``rows_needed`` is for.
        targets: the reference for each score.
        advice_error, corrected_error: the root mean square error of each source's means, in each group's own standard
            deviations, before and after calibration.
        left_out: the groups that were not tested, by the reason.
        set_aside: the few tested groups that no saving by likelihood rests on, as the estimate without advice broke
            down on them.
    """

    savings: Savings
    target: Target
    targets: dict[str, Target]
    advice_error: dict[str, Interval]
    corrected_error: dict[str, Interval]
    left_out: dict[str, list[str]]
    set_aside: Sequence[str] = ()

    @property
    def rows_needed(self) -> dict[str, Interval]:
        """For each source, by the target's score."""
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
            **{key: value for key, value in scores[self.target.score].items() if key != "curves"},
            "advice_error": self.advice_error[name].to_json(),
            "corrected_error": self.corrected_error[name].to_json(),
            "scores": scores,
        }

    def to_json(self) -> dict[str, Any]:
        """All figures, as in a study's ``results.json``. Numbers are ``[value, low, high]``.

        ``set_aside`` names the wild groups, and ``set_aside_cause`` says why they are. Each entry of ``sources`` has,
        for the leading score:

        - ``name``: an advice file's stem, or its path where two stems are the same.
        - ``verdict``, against no advice: ``saves``, ``costs``, ``no clear difference``, or ``cannot be compared`` with
          its ``reason``.
        - ``rows_needed`` and ``share_saved``, at ``reference_rows``. ``null`` is past the largest size tried, or not
          compared.
        - ``rows_gained_on_pooled``: how many fewer than pooled advice needs.
        - ``error_gained_on_pooled``: how far its error lies below that of pooled advice, at the reference.
        - ``ahead_of``: the sources that it clearly beats. Advice "pays" where pooled advice is among them.
        - ``advice_error`` and ``corrected_error``: as the attributes.
        - ``scores``: the savings by each score, and ``curves`` with the error at each n on all tested groups. There,
          ``singular`` marks the sizes at which the error without advice means nothing.

        ``results.csv`` has the leading score, and its ``note`` says what cannot be compared. ``gaussadv train --json``
        has the fields of each score under ``likelihood`` and ``mean``.
        """
        content = {
            "score": self.target.score,
            "reference_rows": self.target.reference,
            "sizes": self.savings.sizes,
            "test_groups": len(self.savings.units),
            "test_units": len(self.savings.units.unique()),
            "left_out": self.left_out,
            "set_aside": list(self.set_aside),
            "set_aside_cause": self.savings.fitness_for(self.targets["likelihood"]).cause,
            "sources": [self._source_json(name) for name in self.advice_error],
        }
        return {"conclusions": describe_comparison(content), **content}

    def report(self) -> dict[str, Any]:
        """The same figures by the name of each source, as ``train`` and ``demo`` store them."""
        content = self.to_json()
        shared = {key: content[key] for key in ("test_groups", "test_units", "score", "set_aside", "conclusions")}
        entries = {}
        for source in content["sources"]:
            likelihood, mean = (source["scores"][score] for score in METRICS)
            entries[source["name"]] = likelihood.pop("curves") | {
                "samples_to_match": likelihood["rows_needed"],
                "likelihood": likelihood,
                "mean": {key: value for key, value in mean.items() if key != "curves"},
            }
        return {**shared, "reference_samples": self.target.reference, **entries}

    def __str__(self) -> str:
        return "\n".join(self.to_json()["conclusions"])


def _root_mean(squares: Tensor, units: Tensor) -> Interval:
    noise = UnitNoise(units)
    return Interval(*(noise.limits(noise.resample(squares).log()) / 2).exp().tolist())


def _testable(
    groups: Groups,
    sources: Mapping[str, GroupAdvice | Fitter],
    test: Tensor,
    reference: int | None,
    names: Sequence[str],
) -> tuple[Tensor, list[int], dict[str, list[str]]]:
    """The groups on which every source can be judged, the sizes to try, and the other groups by the reason."""
    reasons = {f"{name!r} {x.reason}": test & ~x.usable for name, x in sources.items() if isinstance(x, GroupAdvice)}
    for reason, mask in reasons.items():
        test = test & ~mask
        if not test.any():
            raise NothingToTest(f"no group is left to test on: {reason} {int(mask.sum())} of them")
    for name, source in sources.items():
        if not isinstance(source, GroupAdvice) or source.reason != TRAINED_ON:
            continue
        if torch.isin(groups.units[test], groups.units[~source.usable]).any():
            message = f"{name!r} was trained on other groups of the units that it is tested on"
            warnings.warn(f"{message}, so its saving may be overstated", GaussAdvWarning, stacklevel=3)
    sizes = sizes_to_try(groups.select(test), reference)
    small = test & (groups.sizes <= sizes[-1])
    reasons[f"there are no more than {sizes[-1]} rows in"] = small
    left_out = {reason: [names[i] for i in mask.nonzero()[:, 0]] for reason, mask in reasons.items() if mask.any()}
    for reason, listed in left_out.items():
        message = f"{reason} {len(listed)} group(s), so no source is tested on them: {abbreviate(listed)}"
        warnings.warn(message, GaussAdvWarning, stacklevel=3)
    return test & ~small, sizes, left_out


def compare(
    groups: Groups | GroupedTable,
    sources: Mapping[str, Any],
    *,
    estimator: EstimatorModule | None = None,
    reference: int | None = None,
    score: str | None = None,
    test: Tensor | None = None,
    group_names: Sequence[str] | None = None,
    repeats: int | None = None,
    seed: int = 0,
    memory_mb: float | None = None,
    device: Device | None = None,
    progress: bool = False,
    resume_dir: StrPath | None = None,
) -> Comparison:
    """The rows that each source of advice needs to match the best estimate without advice.

    Each source is calibrated on some units and tested on the others, over all folds. One that is calibrated already
    is used as it is. All are tested on the same rows, and ``"pooled advice"`` is always among them.

    A mean that is all NaN marks a group without advice. ``train``, ``demo``, ``study``, ``compare`` and ``evaluate``
    share one evaluator, so a model's figures depend only on the tested groups, the seed and the reference, whatever
    other sources are compared. With missing cells, every estimate gets the same filled-in rows and is judged on
    observed cells, so the counts are of complete rows.

    Args:
        groups: or what ``load_groups`` returned, from which each ``Model`` encodes its own features.
        sources: by name, a predictor, a ``Model`` or its file, advice for each group (made without its rows, with
            or without a covariance), a scikit-learn regressor, or a function that trains a calibrated predictor on
            the ``Groups`` it is given, such as ``Trained``. With what ``load_groups`` returned, a file or a frame of
            predictions is matched by its group columns or index. Other advice is in the groups' order.
        estimator: what corrects every source's advice, such as ``TestAndOptimize(method="sdp")``; by default the blend.
            A single projection takes the calibrated mean and covariance, but not the calibration's model of errors.
        reference: the rows that the estimate without advice gets; by default 10, or fewer for small groups.
        score: ``"likelihood"`` of held-out rows, or the error of the ``"mean"``. By default the first, unless it
            cannot be compared.
        test: a mask (G,) of the only groups to test on.
        group_names: for messages about groups that are left out.
        repeats: draws from each group; by default enough for 160 in all, but at most 16, or 2 for wide rows.
        memory_mb, device: as for ``evaluate``. Sources are calibrated there too, and by default it is theirs.
        resume_dir: a folder that keeps each finished step, for a later call with the same groups, source and
            settings. The steps of a function are only kept if it has a ``fingerprint`` that says what it does.
    """
    if not isinstance(sources, Mapping) or not all(isinstance(name, str) for name in sources):
        raise TypeError('sources must map names to sources, as in {"mine": predictor}')
    if POOLED in sources:
        raise ValueError(f"{POOLED!r} is always compared; give your source another name")
    if score is not None:
        require_choice(score, tuple(METRICS), "score")
    if repeats is not None and repeats < 1:
        raise ValueError(f"repeats must be at least 1, not {repeats}")
    device = choose_device(device, [getattr(source, "predictor", source) for source in sources.values()])
    memory_mb = memory_budget(memory_mb, device)
    table = groups
    groups = table.groups if isinstance(table, GroupedTable) else table
    groups.require_repeats("comparing")
    wanted = torch.ones(len(groups), dtype=torch.bool, device="cpu") if test is None else torch.as_tensor(test).cpu()
    if wanted.shape != (len(groups),) or wanted.dtype != torch.bool or not wanted.any():
        raise ValueError(f"test must be a boolean mask of shape ({len(groups)},) that marks at least one group")
    if group_names is None and isinstance(table, GroupedTable):
        group_names = table.names
    names = [str(i) for i in range(len(groups))] if group_names is None else group_names
    if len(names) != len(groups):
        raise ValueError(f"there are {len(names)} group_names for {len(groups)} groups")
    read = {name: read_source(name, table, source, seed, device) for name, source in sources.items()}
    tested, sizes, left_out = _testable(groups, read, wanted, reference, names)
    evaluator = Evaluator(groups, tested, sizes, repeats, seed, memory_mb, estimator, device)
    folds = choose_folds(groups, tested, read, test is not None, seed)
    store = Store(resume_dir, groups, tested, sizes, repeats, seed, memory_mb)
    free, fitness, measured = run_steps(evaluator, store, read, folds, progress)
    units = groups.units[tested]
    advised = {name: Errors(x["likelihood"], x["mean"]) for name, x in measured.items()}
    savings = Savings(sizes, units, advised, free, fitness)
    targets = {name: savings.target(name, reference) for name in METRICS}
    wild = tested.nonzero()[:, 0][savings.fitness_for(targets["likelihood"]).wild]
    return Comparison(
        savings=savings,
        target=savings.target(score, reference),
        targets=targets,
        advice_error={name: _root_mean(x["advice_error"], units) for name, x in measured.items()},
        corrected_error={name: _root_mean(x["corrected_error"], units) for name, x in measured.items()},
        left_out=left_out,
        set_aside=[names[i] for i in wild.tolist()],
    )
