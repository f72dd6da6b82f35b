"""Advice from few groups: cross-fit it, keep what held-out units confirm, and learn how far to trust it."""

import functools
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torch_gaussadv.advice import Advice, Trust, TrustedAdvice
from torch_gaussadv.common.seeding import seeded
from torch_gaussadv.data.episodes import take
from torch_gaussadv.data.folds import Fold, group_order, unit_folds
from torch_gaussadv.data.groups import Groups, repeated_episodes
from torch_gaussadv.effects.fitting.run import LEAST_UNITS, MAX_DIM, examine
from torch_gaussadv.gaussians.gaussian import Gaussian
from torch_gaussadv.gaussians.low_rank import LowRank, low_rank_or_matrix
from torch_gaussadv.predictors import Ensemble, LinearPredictor, Predictor, predict
from torch_gaussadv.predictors.description import is_built_in
from torch_gaussadv.predictors.ensemble import mix
from torch_gaussadv.problems.chunks import join

from .confirming import confirmed_share, covariance_loss, mean_loss, spread_rows
from .data import TaskDataModule
from .defaults import Training
from .estimators import EstimatorModule, choose_for_training, require_nothing_to_learn
from .losses import estimator_loss, learned_part
from .regression import Regression, can_regress, pooled_predictor
from .regressors import Regressor, fit_regressor, is_estimator
from .trainer import fit, read_device

_LOG = logging.getLogger(__name__)
_EPISODES = 192
_WIDE_EPISODES = 32
# The search for a ``Trust`` starts here, and tries these values in this order.
_FIRST_TRUST = Trust(4.0, 32.0, 0.5)
_TRUST_GRIDS = {
    "covariance": (4, 8, 16, 32, 64, 128, 512),
    "evidence": (0.03, 0.1, 0.25, 0.5, 1),
    "mean": (0.5, 1.5, 4, 12, 40, 120),
}


@dataclass(frozen=True, eq=False)
class CrossFit:
    """A calibrated ``predictor``, and each group's ``held_out`` advice from a fit that did not see its unit."""

    predictor: Ensemble
    held_out: Advice

    @property
    def needs_correction(self) -> bool:
        """A built-in regression has shrunk its means already. A slope from its smaller folds would only spoil them."""
        return not isinstance(self.predictor.regression, Predictor)


@torch.no_grad()
def _search_trust(
    groups: Groups,
    advice: Advice,
    n_support: Sequence[int],
    seed: int,
    device: torch.device,
    estimator: EstimatorModule,
) -> Trust:
    """Search one entry at a time for the least ``estimator_loss``."""
    episodes = repeated_episodes(groups, _WIDE_EPISODES if groups.is_wide else _EPISODES, n_support, seeded(seed))
    index = torch.arange(len(episodes), device="cpu") % len(groups)
    if groups.is_wide:
        chosen = torch.randperm(len(index), generator=seeded(seed), device="cpu")[:_WIDE_EPISODES]
        episodes, index = episodes[chosen], index[chosen]
    episodes = episodes.to(device)
    advice = take(advice, index).to(device)

    @functools.cache
    def loss(trust: Trust) -> float:
        return float(estimator_loss(TrustedAdvice(*advice, trust), episodes, estimator).mean().nan_to_num(torch.inf))

    best = _FIRST_TRUST
    for name, grid in _TRUST_GRIDS.items():
        best = min((best._replace(**{name: value}) for value in grid), key=loss)
    return best


def _reliance(groups: Groups, start: Advice, learned: Advice) -> Tensor:
    """How much of the way from the ``start`` to the ``learned`` advice held-out units confirm, as ``mix`` takes it."""
    rows = spread_rows(groups)

    def mixed(share: float) -> Gaussian:
        return Gaussian.of(mix(start, learned, groups.mean.new_full((2,), share)))

    on_mean = confirmed_share(lambda share: mean_loss(groups, mixed(share).mean), groups.units)
    on_covariance = confirmed_share(lambda share: covariance_loss(rows, mixed(share).covariance), groups.units)
    return torch.tensor([on_mean, on_covariance], device="cpu")


def _advice_for(fold: Fold, predictor: nn.Module) -> Advice:
    """A mean and a covariance for each held-out group."""
    groups, held = fold
    mean, covariance = learned_part("joint", predict(predictor, groups.features[held]), Advice(groups.mean))
    batch = (int(held.sum()),)
    form = Gaussian.of((mean, covariance)).covariance.expand(batch)
    return Advice(mean.expand(*batch, -1), low_rank_or_matrix(form))


def _in_order(folds: Sequence[Fold], parts: Sequence[Advice]) -> Advice:
    """From the advice for each fold to that for each group."""
    if all(isinstance(part.covariance, LowRank) for part in parts):
        rank = max(part.covariance.factor.shape[-1] for part in parts)
        parts = [Advice(mean, covariance.with_rank(rank)) for mean, covariance in parts]
    return Advice(*take(join(parts), group_order(folds))).to("cpu").to(torch.float64)


@torch.no_grad()
def _held_out_advice(folds: Sequence[Fold], predictors: Sequence[nn.Module]) -> Advice:
    """Each group's advice from the predictor that did not train on its fold."""
    return _in_order(folds, [_advice_for(*pair) for pair in zip(folds, predictors, strict=True)])


def _with_fitting_head(member: nn.Module, groups: Groups) -> nn.Module:
    """Wide rows cannot train a full head, so a new built-in predictor that left the choice open gets a low-rank one."""
    if groups.is_wide and isinstance(member, Predictor) and member.has_auto_head and is_built_in(member):
        return member if member.scaled else member.with_head(covariance="low_rank")
    return member


def _regression(groups: Groups, source: Any, seed: int, start: bool = False) -> nn.Module | None:
    """A scikit-learn regressor, fitted; or where a new built-in predictor starts, to which it is moved if ``start``."""
    if is_estimator(source):
        linear = LinearPredictor(groups.features.shape[-1], groups.dim, covariance=None)
        return fit_regressor(source, groups, _regression(groups, linear, seed) or pooled_predictor(groups), seed)
    if not (can_regress(groups, source) and is_built_in(source)):
        return None
    regression = Regression(groups, source.body)
    if start:
        regression.start(source)
    return regression.predictor(source)


def _fold_options(fit_options: dict[str, Any], number: int) -> dict[str, Any]:
    # One fold that gains nothing is usual. What counts is what all of them confirm.
    fit_options = {"warn": False, **fit_options}
    folder = fit_options.get("checkpoint_dir")
    return fit_options if folder is None else fit_options | {"checkpoint_dir": Path(folder) / f"fold{number}"}


def train_ensemble(
    groups: Groups,
    make_predictor: Callable[[int], nn.Module] | Regressor | None,
    *,
    n_folds: int,
    n_support: Sequence[int],
    seed: int,
    device: str | torch.device,
    with_trust: bool,
    estimator: EstimatorModule | None = None,
    **fit_options: Any,
) -> CrossFit:
    """``cross_fit`` short of the calibration. Unless ``with_trust``, the ``Trust`` keeps its defaults."""
    device = read_device(device)
    if groups.dim > MAX_DIM:
        raise ValueError(f"the groups have {groups.dim:,} columns, past the limit of {MAX_DIM:,} for training")
    if not (make_predictor is None or callable(make_predictor) or is_estimator(make_predictor)):
        raise TypeError(
            "give a function from a seed to a predictor, a scikit-learn regressor or None, not "
            f"{type(make_predictor).__name__}"
        )
    groups.require_repeats("training")
    chosen = choose_for_training(estimator, groups.kind, groups.dim)
    require_nothing_to_learn(chosen, "cross-fitting")
    folds = unit_folds(groups, n_folds, seed)
    fold_seeds = range(n_folds * seed, n_folds * seed + len(folds))
    members = list[nn.Module]()
    if callable(make_predictor) and not is_estimator(make_predictor):
        members = [_with_fitting_head(make_predictor(fold_seed), groups) for fold_seed in fold_seeds]
    sources: Sequence[Any] = members or [make_predictor] * len(folds)
    ensemble = Ensemble(members, pooled_predictor(groups), regression=_regression(groups, sources[0], seed))
    starts = []
    for number, (fold, source, fold_seed) in enumerate(zip(folds, sources, fold_seeds, strict=True)):
        others = fold.train()
        starts.append(_regression(others, source, seed, start=True) or pooled_predictor(others))
        if members:
            data = TaskDataModule(others, fold.test(), n_support=n_support, seed=fold_seed)
            fit(source, data, estimator=estimator, device=device, **_fold_options(fit_options, number))
            source.cpu()
    held_out = _held_out_advice(folds, starts)
    if members:
        learned = _held_out_advice(folds, members)
        ensemble.reliance.copy_(_reliance(groups, held_out, learned))
        held_out = mix(held_out, learned, ensemble.reliance)
        if ensemble.regression is None and not ensemble.reliance.any():
            _LOG.warning("cross_fit: held-out units confirm nothing that was learned, so the advice is the pooled one.")
    trust = _FIRST_TRUST
    # Only the blend reads a trust.
    if with_trust and chosen.method == "blend":
        trust = _search_trust(groups, held_out, n_support, seed, device, chosen)
    ensemble.trust.copy_(torch.tensor(trust, device="cpu"))
    return CrossFit(ensemble.eval(), held_out)


def train_on_some(groups: Groups, chosen: Tensor, training: Training) -> CrossFit:
    """``train_ensemble`` on the groups that ``chosen`` marks. All others get the ensemble's own advice."""
    some = groups.select(chosen)
    with torch.enable_grad():
        fitted = train_ensemble(some, with_trust=False, **training.arguments(some))
    if chosen.all():
        return fitted
    rest = Fold(groups, ~chosen)
    with torch.no_grad():
        parts = [fitted.held_out, _advice_for(rest, fitted.predictor)]
    return replace(fitted, held_out=_in_order([Fold(groups, chosen), rest], parts))


def calibrated_predictor(groups: Groups, fitted: CrossFit, seed: int, progress: bool) -> Ensemble:
    """Calibrate the ensemble on its held-out advice, in place."""
    calibration_fit = examine(groups, fitted.held_out, seed, progress=progress, correct=fitted.needs_correction)
    fitted.predictor.calibration = calibration_fit.calibration().eval()
    return fitted.predictor


def cross_fit(
    groups: Groups,
    make_predictor: Callable[[int], nn.Module] | Regressor | None,
    *,
    n_folds: int = 4,
    n_support: Sequence[int] = (5, 10, 20),
    seed: int = 0,
    device: str | torch.device = "cpu",
    calibrated: bool = True,
    estimator: EstimatorModule | None = None,
    **fit_options: Any,
) -> CrossFit:
    """Train one predictor for each fold of held-out units, and calibrate their average on the held-out advice.

    The advice starts at a built-in predictor's regression, or at the pooled answer for any other. From there it goes
    toward the trained predictors as far as the held-out units confirm.

    The folds confirm the mean by squared error and the covariance by likelihood; the result's ``predictor.reliance``
    holds the two shares, and a warning is logged if nothing is left of a module of your own. A calibration leaves a
    built-in predictor's means as they are. Without one, a ``Trust`` is chosen.

    Each group needs two rows, and missing cells are drawn given the rest of their rows. Past 256 columns, and up to
    10,000, training works with rows in place of d × d matrices, and takes a low-rank head unless you named another.

    A regressor sees an array with a row of features for each group, with categories one-hot. Its targets are the
    groups' means, on the columns' scales where ``estimate_groups`` or ``Model.fit`` calls this. A fresh copy is fitted
    without each fold, even if the one given was fitted already, so a ``FrozenEstimator`` is refused. One with a single
    output is fitted to each column. A ``random_state`` of ``None`` is set from ``seed``. The covariance is that of the
    built-in linear regression.

    Args:
        make_predictor: from a seed to a fresh predictor; or a scikit-learn regressor, copies of which learn the
            groups' means. ``None`` gives the calibrated pooled baseline.
        calibrated: also learn how the advice errs, with ``calibrate``. That takes at least 3 units.
        estimator: what each fold is trained and validated through, as in ``fit``.
        fit_options: further arguments of ``fit``. Each fold gets a folder of its own in ``checkpoint_dir``.
    """
    calibrated = calibrated and len(groups.units.unique()) >= LEAST_UNITS
    settings: dict[str, Any] = {"n_folds": n_folds, "n_support": n_support, "seed": seed, "device": device}
    # A calibration takes the place of the trust.
    fitted = train_ensemble(
        groups, make_predictor, with_trust=not calibrated, estimator=estimator, **settings, **fit_options
    )
    if calibrated:
        calibrated_predictor(groups, fitted, seed, bool(fit_options.get("progress")))
    return fitted
