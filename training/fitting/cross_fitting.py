"""Advice from few groups: cross-fit it, draw it toward the pooled answer, and learn how far to trust it."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from torch_gaussadv.advice import Advice, Trust, TrustedAdvice
from torch_gaussadv.common.seeding import seeded
from torch_gaussadv.gaussians.gaussian import Gaussian
from torch_gaussadv.gaussians.low_rank import low_rank_or_matrix
from torch_gaussadv.predictors import ConstantPredictor, Ensemble, predict
from torch_gaussadv.predictors.ensemble import mix

from ..tasks.episodes import take
from ..tasks.groups import Groups, repeated_episodes
from ..tasks.pooling import POOLED_RANK
from .calibration.run import LEAST_UNITS, MAX_DIM, calibrate
from .data import TaskDataModule
from .losses import estimator_loss, learned_part
from .trainer import fit, read_device

_EPISODES = 192
_WIDE_EPISODES = 32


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
# A calibration finds the mean's slope itself.
_RELIANCE_SEARCH = ("on_covariance",)
_POOLED_SEARCH = ("covariance_worth", "evidence", "mean_worth")
_LEARNED_SEARCH = ("covariance_worth", "on_mean", "on_covariance", "evidence", "mean_worth", "covariance_worth")


@dataclass(frozen=True, eq=False)
class CrossFit:
    """A calibrated ``predictor``, and each group's ``held_out`` advice from the member that did not train on it."""

    predictor: Ensemble
    held_out: Advice


def pooled_predictor(groups: Groups) -> ConstantPredictor:
    """The average of the groups' means, and the average of their covariances."""
    head: dict[str, Any] = {"covariance": "low_rank", "rank": POOLED_RANK} if groups.is_wide else {}
    predictor = ConstantPredictor(groups.features.shape[-1], groups.rows.shape[-1], **head).double()
    predictor.fit_scaling(groups.features, groups.mean, groups.covariances_for_scaling)
    return predictor.requires_grad_(False)


@torch.no_grad()
def _search(
    groups: Groups,
    pooled: Advice,
    learned: Advice,
    searched: Sequence[str],
    n_support: Sequence[int],
    seed: int,
    device: torch.device,
) -> _Setting:
    """Search one setting at a time for the least ``estimator_loss``."""
    episodes = repeated_episodes(groups, _WIDE_EPISODES if groups.is_wide else _EPISODES, n_support, seeded(seed))
    index = torch.arange(len(episodes), device="cpu") % len(groups)
    if groups.is_wide:
        chosen = torch.randperm(len(index), generator=seeded(seed), device="cpu")[:_WIDE_EPISODES]
        episodes, index = episodes[chosen], index[chosen]
    episodes = episodes.to(device)
    pooled, learned = (take(advice, index).to(device) for advice in (pooled, learned))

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
    parts = []
    for held, predictor in zip(folds, predictors, strict=True):
        mean, covariance = learned_part("joint", predict(predictor, groups.features[held]), Advice(groups.mean))
        batch = (int(held.sum()),)
        form = Gaussian.of((mean, covariance)).covariance.expand(batch)
        parts.append(Advice(mean.expand(*batch, -1), low_rank_or_matrix(form)))
    order = torch.cat([held.nonzero()[:, 0] for held in folds]).argsort()
    return pytree.tree_map(lambda *pieces: torch.cat(pieces).cpu().double()[order], *parts)


def train_ensemble(
    groups: Groups,
    make_predictor: Callable[[int], nn.Module] | None,
    *,
    n_folds: int,
    n_support: Sequence[int],
    seed: int,
    device: str | torch.device,
    with_trust: bool,
    **fit_options: Any,
) -> CrossFit:
    """``cross_fit`` short of the calibration. Unless ``with_trust``, the ``Trust`` keeps its defaults."""
    device = read_device(device)
    if groups.rows.shape[-1] > MAX_DIM:
        raise ValueError(
            f"the groups have {groups.rows.shape[-1]:,} columns, past the limit of {MAX_DIM:,} for training"
        )
    groups.require_repeats("training")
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
    searched: Sequence[str] = _LEARNED_SEARCH if members else _POOLED_SEARCH
    if not with_trust:
        searched = _RELIANCE_SEARCH if members else ()
    setting = _search(groups, pooled, learned, searched, n_support, seed, device) if searched else _Setting()
    held_out = mix(pooled, learned, setting.reliance)
    ensemble = Ensemble(members, pooled_predictor(groups))
    ensemble.reliance.copy_(setting.reliance)
    ensemble.trust.copy_(torch.tensor(setting.trust, device="cpu"))
    return CrossFit(ensemble.eval(), held_out)


def cross_fit(
    groups: Groups,
    make_predictor: Callable[[int], nn.Module] | None,
    *,
    n_folds: int = 4,
    n_support: Sequence[int] = (5, 10, 20),
    seed: int = 0,
    device: str | torch.device = "cpu",
    calibrated: bool = True,
    **fit_options: Any,
) -> CrossFit:
    """Train one predictor for each fold of held-out units, and calibrate their average on the held-out advice.

    Args:
        make_predictor: from a seed to a fresh predictor; ``None`` gives the calibrated pooled baseline.
        calibrated: also learn how the advice errs, with ``calibrate``. That takes at least 3 units.
        fit_options: further arguments of ``fit``. Each fold gets a folder of its own in ``checkpoint_dir``.
    """
    calibrated = calibrated and len(groups.units.unique()) >= LEAST_UNITS
    settings: dict[str, Any] = {"n_folds": n_folds, "n_support": n_support, "seed": seed, "device": device}
    # A calibration takes the place of the trust.
    fitted = train_ensemble(groups, make_predictor, with_trust=not calibrated, **settings, **fit_options)
    if calibrated:
        progress = bool(fit_options.get("progress"))
        fitted.predictor.calibration = calibrate(groups, fitted.held_out, seed=seed, progress=progress).eval()
    return fitted
