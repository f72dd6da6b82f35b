"""The estimator that training and evaluation go through: whether it suits the tasks, and how it is stored."""

import copy
import inspect
from typing import Any, NoReturn

from torch import Tensor, nn

from torch_gaussadv.errors import SampleCountError
from torch_gaussadv.modules import TestAndOptimize, TestAndOptimizeCovariance, TestAndOptimizeMean, estimator_for
from torch_gaussadv.paper import SampleCount, Settings
from torch_gaussadv.paper.dispatch import count_samples
from torch_gaussadv.problems.options import CONSTRAINTS
from torch_gaussadv.projections.sdp_cvxpylayers import require_cvxpylayers_dim

EstimatorModule = TestAndOptimizeMean | TestAndOptimizeCovariance | TestAndOptimize

_CLASSES = {"mean": TestAndOptimizeMean, "covariance": TestAndOptimizeCovariance, "joint": TestAndOptimize}
_SUITED = {
    "mean": "tasks of the kind 'mean' have a known covariance, so they take TestAndOptimizeMean",
    "covariance": "tasks of the kind 'covariance' have no advised mean, so they take TestAndOptimizeCovariance",
    "joint": "real groups and 'joint' tasks have an unknown covariance, so they take TestAndOptimize, whose "
    "method='sdp' also runs the LASSO on the mean",
}


def require_estimator(estimator: Any) -> None:
    if not isinstance(estimator, EstimatorModule):
        raise TypeError(
            "estimator must be an instance of TestAndOptimizeMean, TestAndOptimizeCovariance or TestAndOptimize, such "
            f"as TestAndOptimize(method='sdp'), not {estimator!r:.80}"
        )
    for name in CONSTRAINTS:
        if getattr(value := getattr(estimator, name, None), "ndim", 0) or isinstance(value, list | tuple):
            raise ValueError(f"the estimator's {name} must be one number, since the tasks are cut into batches")


def choose_estimator(estimator: Any, kind: str, dim: int, *, has_rows: bool = False) -> EstimatorModule:
    """``estimator`` if it suits tasks of that ``kind``, or the blend in place of ``None``.

    Args:
        has_rows: it will get the rows themselves, and not their ``Moments``.
    """
    if estimator is None:
        return estimator_for(kind, validate=False)  # type: ignore[return-value]
    require_estimator(estimator)
    options = estimator.options
    # The covariance's estimator leaves the mean of a joint task empirical.
    if estimator.kind != kind and (estimator.kind, kind) != ("covariance", "joint"):
        raise ValueError(f"the estimator is a {type(estimator).__name__}, but {_SUITED[kind]}")
    if options.covariance is not None:
        raise ValueError("tasks of the kind 'mean' have the identity as their covariance; leave covariance= out")
    if options.assume_centered and kind == "joint":
        raise ValueError("the means of real groups and 'joint' tasks are not zero; leave assume_centered out")
    if options.robust and not has_rows:
        raise ValueError("robust=True needs rows, but training and simulated tasks keep only their sums")
    if options.solver == "cvxpylayers" and options.method != "blend":
        require_cvxpylayers_dim(dim)
    return estimator


def paper_count(estimator: EstimatorModule, dim: int) -> SampleCount:
    return count_samples(estimator.options, Settings(**estimator.paper_options), dim)


def refuse_paper(estimator: EstimatorModule, dim: int, obstacle: str) -> NoReturn:
    count = paper_count(estimator, dim)
    raise SampleCountError(
        f"method='paper' needs {count.testing:,} samples for its test at d = {dim}, and up to {count.most:,} in all, "
        f"but {obstacle}. Its projections work with any number, as method='lasso' and method='sdp'",
        count.most,
    )


def choose_for_training(estimator: Any, kind: str, dim: int) -> EstimatorModule:
    """It shares the ``estimator``'s tensors, but checks no values: advice that diverges must only end the training."""
    estimator = choose_estimator(estimator, kind, dim)
    if estimator.method == "paper":
        refuse_paper(estimator, dim, "training gives it a few, so it can only be evaluated")
    unchecked = copy.copy(estimator)
    unchecked.validate = False
    return unchecked


def require_nothing_to_learn(estimator: EstimatorModule, user: str) -> None:
    """For a ``user`` that fits several predictors, and would carry what one fit learned into the next."""
    if learned := [name for name, x in estimator.named_parameters() if x.requires_grad]:
        raise ValueError(f"{user} cannot learn the estimator's {learned[0]}; learn it with fit, and give the number")


def plain_options(estimator: EstimatorModule) -> dict[str, Any]:
    """The keywords that build it, as numbers, text and ``None``."""
    names = inspect.signature(_CLASSES[estimator.kind]).parameters
    options: dict[str, Any] = {name: getattr(estimator, name, estimator.paper_options.get(name)) for name in names}
    return {name: value.tolist() if hasattr(value, "tolist") else value for name, value in options.items()}


def fingerprint(estimator: EstimatorModule | None, kind: str) -> list[str]:
    """What tells its stored results from those of the default for that ``kind``. It is empty for the default."""
    if estimator is None:
        return []
    usual = plain_options(_CLASSES[estimator.kind](validate=bool(estimator.validate)))
    changed = [f"{name}={value}" for name, value in plain_options(estimator).items() if value != usual[name]]
    return changed if type(estimator) is _CLASSES[kind] else [type(estimator).__name__, *changed]


def describe_estimator(estimator: EstimatorModule) -> dict[str, Any]:
    """For a checkpoint. A subclass has no ``options``, since they could not rebuild it."""
    return {
        "class": type(estimator).__name__,
        "kind": estimator.kind,
        "options": plain_options(estimator) if type(estimator) in _CLASSES.values() else None,
        "learned": [name for name, _ in estimator.named_parameters()],
    }


def restore_estimator(description: dict[str, Any], tensors: dict[str, Tensor]) -> EstimatorModule:
    """``tensors`` are its ``state_dict``."""
    if description["options"] is None:
        raise ValueError(
            f"a checkpoint holds no code, so it cannot rebuild a custom {description['class']}; pass it as estimator="
        )
    given = {name: nn.Parameter(x) if name in description["learned"] else x for name, x in tensors.items()}
    return _CLASSES[description["kind"]](**description["options"] | given)
