"""Advice from few groups: cross-fit it, draw it toward the pooled answer, and learn how far to trust it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torch_gaussadv.advice import Advice, Trust, TrustedAdvice
from torch_gaussadv.common.seeding import seeded
from torch_gaussadv.predictors import ConstantPredictor, Ensemble, predict
from torch_gaussadv.predictors.ensemble import mix

from ..tasks.episodes import move, take
from ..tasks.groups import Groups, repeated_episodes
from .data import TaskDataModule
from .losses import estimator_loss
from .trainer import fit, read_device

_EPISODES = 192
# The reliance on the learned mean and covariance, then the three entries of Trust.
_START = (1.0, 1.0, 4.0, 32.0, 0.5)
_GRIDS = (
    (0, 0.25, 0.5, 0.75, 1),
    (0, 0.25, 0.5, 0.75, 1),
    (0.5, 1.5, 4, 12, 40, 120),
    (4, 8, 16, 32, 64, 128, 512),
    (0.03, 0.1, 0.25, 0.5, 1),
)


@dataclass(frozen=True, eq=False)
class CrossFit:
    """A calibrated ``predictor``, and each group's ``held_out`` advice from the member that did not train on it."""

    predictor: Ensemble
    held_out: Advice


def pooled_predictor(groups: Groups) -> ConstantPredictor:
    """The average of the groups' means, and the average of their covariances."""
    predictor = ConstantPredictor(groups.features.shape[-1], groups.rows.shape[-1]).double()
    predictor.fit_scaling(groups.features, groups.mean, groups.covariance)
    return predictor.requires_grad_(False)


@torch.no_grad()
def _calibrate(
    groups: Groups, pooled: Advice, learned: Advice, n_support: Sequence[int], seed: int, device: torch.device
) -> Tensor:
    """Search one setting at a time for the least ``estimator_loss``."""
    episodes = repeated_episodes(groups, _EPISODES, n_support, seeded(seed)).to(device)
    index = torch.arange(len(episodes), device="cpu") % len(groups)
    searched = (3, 4, 2) if learned is pooled else (3, 0, 1, 4, 2, 3)
    pooled, learned = (Advice(*(move(x, device) for x in take(advice, index))) for advice in (pooled, learned))
    losses: dict[tuple[float, ...], float] = {}

    def loss(setting: tuple[float, ...]) -> float:
        if setting not in losses:
            advice = TrustedAdvice(*mix(pooled, learned, pooled.mean.new_tensor(setting)), trust=Trust(*setting[2:]))
            losses[setting] = float(estimator_loss(advice, episodes).mean().nan_to_num(torch.inf))
        return losses[setting]

    best: tuple[float, ...] = _START
    for i in searched:
        best = min(((*best[:i], value, *best[i + 1 :]) for value in _GRIDS[i]), key=loss)
    return torch.tensor(best, device="cpu")


def cross_fit(
    groups: Groups,
    make_predictor: Callable[[int], nn.Module] | None,
    *,
    n_folds: int = 4,
    n_support: Sequence[int] = (5, 10, 20),
    seed: int = 0,
    device: str | torch.device = "cpu",
    **fit_options: Any,
) -> CrossFit:
    """Train one predictor for each fold of held-out units, and calibrate their average on the held-out advice.

    Args:
        make_predictor: from a seed to a fresh predictor; ``None`` gives the calibrated pooled baseline.
        fit_options: further arguments of ``fit``.
    """
    device, members = read_device(device), []
    pooled = Advice(torch.zeros_like(groups.mean), torch.zeros_like(groups.covariance))
    learned = (
        pooled if make_predictor is None else Advice(torch.zeros_like(groups.mean), torch.zeros_like(groups.covariance))
    )

    def record(store: Advice, predictor: nn.Module, held: Tensor) -> None:
        with torch.no_grad():
            for whole, part in zip(store, predict(predictor, groups.features[held]), strict=True):
                whole[held] = part.cpu().double()  # type: ignore[index, union-attr]

    for k, held in enumerate(groups.folds(n_folds, seed)):
        train = groups.select(~held)
        record(pooled, pooled_predictor(train), held)
        if make_predictor is not None:
            members.append(make_predictor(n_folds * seed + k))
            data = TaskDataModule(train, groups.select(held), n_support=n_support, seed=n_folds * seed + k)
            fit(members[-1], data, device=device, **fit_options)
            record(learned, members[-1].cpu(), held)
    setting, ensemble = (
        _calibrate(groups, pooled, learned, n_support, seed, device),
        Ensemble(members, pooled_predictor(groups)),
    )
    ensemble.reliance.copy_(setting[:2])
    ensemble.trust.copy_(setting[2:])
    return CrossFit(ensemble.eval(), mix(pooled, learned, setting))
