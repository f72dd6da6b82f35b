"""How a built-in predictor is set up for a table."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from torch_gaussadv.common.checks import require_choice
from torch_gaussadv.common.devices import read_device
from torch_gaussadv.data.groups import Groups
from torch_gaussadv.predictors import build_predictor
from torch_gaussadv.predictors.networks import ARCHITECTURES, takes_seed

from .estimators import EstimatorModule
from .regressors import Regressor, is_estimator

_SUPPORT = (5, 10, 20, 40)
_WIDE_RANK = 16
_FOLDS = 4
# Each fold adds its rank to the advice, and with it time to every later step.
_WIDE_FOLDS = 2


def _predictor_maker(
    groups: Groups, architecture: str, covariance: str | None, device: torch.device
) -> Callable[[int], nn.Module]:
    """For ``cross_fit``. No ``covariance`` means a full one where that can serve, and a low-rank one for wide rows."""
    config: dict[str, Any] = {"n_features": groups.features.shape[-1], "dim": groups.dim}
    config["covariance"] = covariance or ("low_rank" if groups.is_wide else "full")
    if groups.is_wide:
        config["rank"] = _WIDE_RANK

    def make(seed: int) -> nn.Module:
        predictor = build_predictor(architecture, **config, **({"seed": seed} if takes_seed(architecture) else {}))
        # In float64, so that columns with a large offset and a small spread keep their digits.
        return predictor if device.type == "mps" else predictor.double()

    return make


@dataclass(frozen=True)
class Training:
    """The settings of ``gaussadv train``. No ``covariance`` or ``loss`` means the default one.

    The ``predictor`` is a built-in one by name, or a scikit-learn regressor. A network is trained through the
    ``estimator``, as in ``fit``.
    """

    predictor: str | Regressor = "mlp"
    covariance: str | None = None
    loss: str | None = None
    epochs: int = 40
    seed: int = 0
    device: str | torch.device = "cpu"
    progress: bool = True
    estimator: EstimatorModule | None = None

    def __post_init__(self) -> None:
        if not is_estimator(self.predictor):
            require_choice(
                str(self.predictor), tuple(ARCHITECTURES), "predictor, unless it is a scikit-learn regressor,"
            )

    def arguments(self, groups: Groups) -> dict[str, Any]:
        """Those of ``cross_fit``. Without features there is nothing to train, and the pooled advice serves."""
        device = read_device(self.device)
        make: Any = self.predictor
        if isinstance(make, str):
            make = _predictor_maker(groups, make, self.covariance, device) if groups.features.shape[-1] else None
        sizes = groups.spare_sizes
        return {
            "make_predictor": make,
            "n_folds": _WIDE_FOLDS if groups.is_wide else _FOLDS,
            "n_support": [n for n in _SUPPORT if n in sizes] or sizes,
            "seed": self.seed,
            "device": device,
            "max_epochs": self.epochs,
            "estimator": self.estimator,
            "progress": "training" if self.progress else None,
        } | ({"loss": self.loss} if self.loss else {})
