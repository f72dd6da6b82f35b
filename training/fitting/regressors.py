"""Fit any scikit-learn regressor to the groups' means. scikit-learn is only imported once there is one."""

from typing import Any, Protocol, TypeGuard

from torch import nn

from torch_gaussadv.data.groups import Groups
from torch_gaussadv.predictors.regressor import FittedRegressor


class Regressor(Protocol):
    def fit(self, features: Any, targets: Any, /) -> Any: ...

    def predict(self, features: Any, /) -> Any: ...


def is_estimator(source: object) -> TypeGuard[Regressor]:
    """Whether it is one of scikit-learn's, or made like them."""
    return hasattr(source, "fit") and hasattr(source, "get_params")


def _fresh(regressor: Any, seed: int) -> Any:
    """A copy that has seen no rows, and leaves NumPy's global generator alone."""
    from sklearn.base import clone, is_classifier
    from sklearn.frozen import FrozenEstimator

    if isinstance(regressor, type):
        raise TypeError(f"give a regressor and not its class, as in {regressor.__name__}()")
    name = type(regressor).__name__
    if not hasattr(regressor, "predict") or is_classifier(regressor):
        raise TypeError(f"the advised means take a regressor, and this {name} is none")
    regressor = clone(regressor)
    settings = regressor.get_params()
    if any(isinstance(part, FrozenEstimator) and hasattr(part, "predict") for part in (regressor, *settings.values())):
        raise ValueError(
            "a FrozenEstimator cannot be fitted again without each unit's rows. If it never saw these groups, give "
            "its predictions as the advice"
        )
    unseeded = [key for key, value in settings.items() if key.split("__")[-1] == "random_state" and value is None]
    return regressor.set_params(**dict.fromkeys(unseeded, seed))


def fit_regressor(regressor: Any, groups: Groups, rest: nn.Module, seed: int) -> FittedRegressor:
    """A copy of it learns the ``groups``' means, or one copy for each column if it has a single output."""
    from sklearn.multioutput import MultiOutputRegressor
    from sklearn.utils import get_tags

    fresh = _fresh(regressor, seed)
    name = type(regressor).__name__
    if groups.features.shape[-1] == 0:
        raise ValueError(f"{name} needs features to predict from, and none are given")
    features, means = groups.features.numpy().copy(), groups.mean.numpy().copy()
    outputs = get_tags(fresh).target_tags
    if outputs.single_output and (means.shape[-1] == 1 or not outputs.multi_output):
        fresh = MultiOutputRegressor(fresh)
    try:
        fresh.fit(features, means)
    except ValueError as error:
        raise ValueError(f"{name} could not be fitted to the means of {len(groups)} groups: {error}") from error
    return FittedRegressor(fresh, rest)
