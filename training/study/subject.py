"""The user's own predictor, tasks and estimator, in place of a study's built-in ones."""

import copy
import dataclasses
import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from ..fitting.estimators import EstimatorModule, fingerprint, require_estimator
from ..tasks.families import Family
from .config import StudyConfig

_DIGEST_BYTES = 4
# A fingerprint keeps few digits, so that it is the same on another machine.
_DIGITS = 4


def _digest(thing: object, text: str) -> str:
    return f"{type(thing).__name__} {hashlib.blake2b(text.encode(), digest_size=_DIGEST_BYTES).hexdigest()}"


@dataclass(frozen=True)
class Subject:
    """``None`` stands for the built-in one."""

    make_predictor: Callable[[int], nn.Module] | None = None
    family: Family | None = None
    estimator: EstimatorModule | None = None

    def new_predictor(self, seed: int) -> nn.Module:
        """Torch's layers start from the global generator, so it is seeded here, and then put back."""
        if self.make_predictor is None or isinstance(self.make_predictor, nn.Module):
            raise TypeError("make_predictor must be a function from a seed to a new module")
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            return self.make_predictor(seed)

    def estimators(self, config: StudyConfig, kind: str) -> list[EstimatorModule]:
        """They aim at the study's ε and δ."""
        if self.estimator is None:
            return config.estimators(kind)
        estimator = copy.deepcopy(self.estimator)
        estimator.epsilon, estimator.delta = config.epsilon, config.delta
        return [estimator]

    def _with_estimator(self, config: StudyConfig) -> StudyConfig:
        if self.estimator is None:
            return config
        require_estimator(self.estimator)
        own, usual = self.estimator.options, StudyConfig()
        if (config.methods, config.solver) not in ((usual.methods, usual.solver), ([own.method], own.solver)):
            raise ValueError("give either an estimator, or methods and a solver in the config")
        for name in ("epsilon", "delta"):
            if getattr(own, name) not in (getattr(config, name), getattr(usual, name)):
                raise ValueError(
                    f"the estimator's {name} is not the study's, {getattr(config, name)}; set it in the config"
                )
        if own.kind not in config.kinds:
            raise ValueError(
                f"the estimator is for the kind {own.kind!r}, but the study has {' and '.join(config.kinds)}"
            )
        solver = usual.solver if own.method == "blend" else own.solver
        return dataclasses.replace(config, kinds=[own.kind], methods=[own.method], solver=solver)

    def adapt(self, config: StudyConfig) -> StudyConfig:
        """``config`` with the family's kind and dimension, and the estimator's kind and method."""
        if self.make_predictor is not None and "capacity" in config.sweeps:
            raise ValueError("the capacity sweep varies the built-in MLP; with make_predictor, leave it out of sweeps")
        if self.family is not None:
            tasks = self.family.sample(1, 0)
            dim: dict[str, Any] = {"mean_dim" if tasks.kind == "mean" else "covariance_dim": tasks.dim}
            config = dataclasses.replace(config, kinds=[tasks.kind], **dim)
        return self._with_estimator(config)

    def names(self) -> dict[str, str]:
        """Settings that keep a study from resuming with other layers, tasks or options."""
        names = {}
        if self.make_predictor is not None:
            predictor = self.new_predictor(0)
            shapes = [tuple(x.shape) for x in predictor.parameters()]
            names["make_predictor"] = _digest(predictor, f"{predictor}{shapes}")
        if self.family is not None:
            tasks = self.family.sample(2, 0)
            sums = [float(x.square().sum()) for x in (tasks.features, *tasks.truth) if x is not None]
            names["family"] = _digest(self.family, " ".join(f"{x:.{_DIGITS}g}" for x in sums))
        if self.estimator is not None and (options := fingerprint(self.estimator, self.estimator.kind)):
            names["estimator"] = ", ".join(options)
        return names


BUILT_IN = Subject()
