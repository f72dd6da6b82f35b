"""Advice from few groups: cross-fit it, draw it toward the pooled answer, and learn how far to trust it."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_gaussadv.advice import Advice, Trust, TrustedAdvice, advised_matrix
from torch_gaussadv.common.seeding import seeded
from torch_gaussadv.predictors import ConstantPredictor, Ensemble, predict
from torch_gaussadv.predictors.ensemble import mix

from ..tasks.episodes import move, take
from ..tasks.groups import Groups, repeated_episodes
from .data import TaskDataModule
from .losses import estimator_loss
from .trainer import fit, read_device

_EPISODES = 192


class _Setting(NamedTuple):
    """How far to rely on the learned advice, and the ``Trust`` in the result. The search starts at the defaults."""

    on_mean: float = 1.0
    on_covariance: float = 1.0
    mean_worth: float = 4.0
    covariance_worth: float = 32.0
    evidence: float = 0.5

    @property
    def reliance(self) -> Tensor:
        return torch.tensor([self.on_mean, self.on_covariance], device="cpu")

    @property
    def trust(self) -> Trust:
        return Trust(self.mean_worth, self.covariance_worth, self.evidence)


_GRIDS = {
    "on_mean": (0, 0.25, 0.5, 0.75, 1),
    "on_covariance": (0, 0.25, 0.5, 0.75, 1),
    "mean_worth": (0.5, 1.5, 4, 12, 40, 120),
    "covariance_worth": (4, 8, 16, 32, 64, 128, 512),
    "evidence": (0.03, 0.1, 0.25, 0.5, 1),
}
_POOLED_SEARCH = ("covariance_worth", "evidence", "mean_worth")
_LEARNED_SEARCH = ("covariance_worth", "on_mean", "on_covariance", "evidence", "mean_worth", "covariance_worth")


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
) -> _Setting:
    """Search one setting at a time for the least ``estimator_loss``."""
    episodes = repeated_episodes(groups, _EPISODES, n_support, seeded(seed)).to(device)
    index = torch.arange(len(episodes), device="cpu") % len(groups)
    searched = _POOLED_SEARCH if learned is pooled else _LEARNED_SEARCH
    pooled, learned = (Advice(*(move(x, device) for x in take(advice, index))) for advice in (pooled, learned))

    @functools.cache
    def loss(setting: _Setting) -> float:
        advice = TrustedAdvice(*mix(pooled, learned, setting.reliance), setting.trust)
        return float(estimator_loss(advice, episodes).mean().nan_to_num(torch.inf))

    best = _Setting()
    for name in searched:
        best = min((best._replace(**{name: value}) for value in _GRIDS[name]), key=loss)
    return best


@torch.no_grad()
def _held_out_advice(groups: Groups, folds: Sequence[Tensor], predictors: Sequence[nn.Module]) -> Advice:
    """Each group's advice from the predictor that did not train on its fold."""
    mean, covariance = torch.zeros_like(groups.mean), torch.zeros_like(groups.covariance)
    for held, predictor in zip(folds, predictors, strict=True):
        advice = predict(predictor, groups.features[held])
        mean[held] = advice.mean.cpu().double()
        covariance[held] = advised_matrix(advice).cpu().double()
    return Advice(mean, covariance)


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
        fit_options: further arguments of ``fit``. Each fold gets a folder of its own in ``checkpoint_dir``.
    """
    device = read_device(device)
    folds = groups.folds(n_folds, seed)
    pooled = _held_out_advice(groups, folds, [pooled_predictor(groups.select(~held)) for held in folds])
    learned = pooled
    members: list[nn.Module] = []
    if make_predictor is not None:
        for fold_seed, held in enumerate(folds, n_folds * seed):
            member = make_predictor(fold_seed)
            data = TaskDataModule(groups.select(~held), groups.select(held), n_support=n_support, seed=fold_seed)
            own: dict[str, Any] = {}
            if fit_options.get("checkpoint_dir") is not None:
                own["checkpoint_dir"] = Path(fit_options["checkpoint_dir"]) / f"fold{len(members)}"
            fit(member, data, device=device, **fit_options | own)
            members.append(member.cpu())
        learned = _held_out_advice(groups, folds, members)
    setting = _calibrate(groups, pooled, learned, n_support, seed, device)
    ensemble = Ensemble(members, pooled_predictor(groups))
    ensemble.reliance.copy_(setting.reliance)
    ensemble.trust.copy_(torch.tensor(setting.trust, device="cpu"))
    return CrossFit(ensemble.eval(), mix(pooled, learned, setting.reliance))
