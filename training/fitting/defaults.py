"""How the commands set up a built-in predictor for a table."""

from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from torch_gaussadv.predictors import build_predictor
from torch_gaussadv.predictors.networks import takes_seed

from ..evaluation.curves import default_sizes
from ..tasks.groups import Groups

_SUPPORT = (5, 10, 20, 40)
_WIDE_RANK = 16


def support_sizes(groups: Groups) -> list[int]:
    """The numbers of rows to train for."""
    sizes = default_sizes(groups)
    return [n for n in _SUPPORT if n in sizes] or sizes


def predictor_maker(
    groups: Groups, architecture: str, covariance: str | None, device: torch.device
) -> Callable[[int], nn.Module]:
    """For ``cross_fit``. No ``covariance`` means a full one where that can serve, and a low-rank one for wide rows."""
    config: dict[str, Any] = {"n_features": groups.features.shape[-1], "dim": groups.rows.shape[-1]}
    config["covariance"] = covariance or ("low_rank" if groups.is_wide else "full")
    if groups.is_wide:
        config["rank"] = _WIDE_RANK

    def make(seed: int) -> nn.Module:
        predictor = build_predictor(architecture, **config, **({"seed": seed} if takes_seed(architecture) else {}))
        # In float64, so that columns with a large offset and a small spread keep their digits.
        return predictor if device.type == "mps" else predictor.double()

    return make
