"""Advice from few groups: cross-fit it, keep what held-out units confirm, and learn how wrong it may be."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torch_gaussadv.advice import Advice, Trust, TrustedAdvice, advised_uncertainty
from torch_gaussadv.common.devices import Device, choose_device, with_float64
from torch_gaussadv.data.episodes import take
from torch_gaussadv.data.folds import Fold, group_order, unit_folds
from torch_gaussadv.data.groups import Groups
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
from .losses import learned_part
from .regression import Regression, can_regress, pooled_predictor
from .regressors import Regressor, fit_regressor, is_estimator
from .trainer import fit
from .uncertainty import ErrorSpectrum, MeanErrors, row_covariance, uncertainty_rank

_LOG = logging.getLogger(__name__)
# For the covariance of advice without a calibration. The mean is left to the uncertainty.
_TRUST = Trust(0.0, 64.0, 0.05)


@dataclass(frozen=True, eq=False)
class CrossFit:
    """A calibrated ``predictor``, and each group's ``held_out`` advice from a fit that did not see its unit."""

    predictor: Ensemble
    held_out: Advice
    # Where it was trained.
    device: torch.device

    @property
    def needs_correction(self) -> bool:
        """A built-in regression has shrunk its means already. A slope from its smaller folds would only spoil them."""
        return not isinstance(self.predictor.regression, Predictor)


def _reliance(groups: Groups, start: Advice, learned: Advice) -> Tensor:
    """How much of the way from the ``start`` to the ``learned`` advice held-out units confirm, as ``mix`` takes it."""
    rows = spread_rows(groups)

    def mixed(share: float) -> Gaussian:
        return Gaussian.of(mix(start, learned, groups.mean.new_full((2,), share)))

    on_mean = confirmed_share(lambda share: mean_loss(groups, mixed(share).mean), groups.units)
    on_covariance = confirmed_share(lambda share: covariance_loss(rows, mixed(share).covariance), groups.units)
    return torch.tensor([on_mean, on_covariance], device="cpu")


def _advice_for(fold: Fold, predictor: nn.Module) -> TrustedAdvice:
    """A mean, a covariance and any uncertainty for each held-out group."""
    groups, held = fold
    advice = predict(predictor, groups.features[held])
    gaussian, batch = Gaussian.of(learned_part("joint", advice, advice)), (int(held.sum()),)
    uncertainty = advised_uncertainty(advice, gaussian.mean)
    return TrustedAdvice(
        gaussian.mean.expand(*batch, -1),
        low_rank_or_matrix(gaussian.covariance.expand(batch)),
        uncertainty=None if uncertainty is None else uncertainty.expand(batch),
    )


def _joinable(forms: list[Any]) -> list[Any]:
    """Low-rank forms get one rank, and what one fold lacks is dropped from all."""
    if all(isinstance(x, LowRank) for x in forms):
        rank = max(x.factor.shape[-1] for x in forms)
        return [x.with_rank(rank) for x in forms]
    return [None] * len(forms) if any(x is None for x in forms) else forms


def _in_order(folds: Sequence[Fold], parts: Sequence[Advice]) -> TrustedAdvice:
    """From the advice for each fold to that for each group."""
    forms = (_joinable([getattr(part, name) for part in parts]) for name in ("covariance", "uncertainty"))
    parts = [TrustedAdvice(part.mean, x, uncertainty=y) for part, x, y in zip(parts, *forms, strict=True)]
    return take(join(parts), group_order(folds)).to("cpu").to(torch.float64)


@torch.no_grad()
def _held_out_advice(folds: Sequence[Fold], predictors: Sequence[nn.Module]) -> TrustedAdvice:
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
    device: Device | None,
    with_uncertainty: bool,
    estimator: EstimatorModule | None = None,
    **fit_options: Any,
) -> CrossFit:
    """``cross_fit`` short of the calibration. ``with_uncertainty``: none will follow, so the advice must state one."""
    if groups.dim > MAX_DIM:
        raise ValueError(f"the groups have {groups.dim:,} columns, past the limit of {MAX_DIM:,} for training")
    is_maker = callable(make_predictor) and not isinstance(make_predictor, Predictor)
    if not (make_predictor is None or is_maker or is_estimator(make_predictor)):
        raise TypeError(
            "give a function from a seed to a predictor, a scikit-learn regressor or None, not "
            f"{type(make_predictor).__name__}; each fold makes one from a seed of its own"
        )
    require_nothing_to_learn(choose_for_training(estimator, groups.kind, groups.dim), "cross-fitting")
    folds = unit_folds(groups, n_folds, seed)
    fold_seeds = range(n_folds * seed, n_folds * seed + len(folds))
    members = list[nn.Module]()
    if callable(make_predictor) and not is_estimator(make_predictor):
        members = [_with_fitting_head(make_predictor(fold_seed), groups) for fold_seed in fold_seeds]
    home, device = choose_device(None, members), choose_device(device, members)
    sources: Sequence[Any] = members or [make_predictor] * len(folds)
    pooled = pooled_predictor(groups)
    ensemble = Ensemble(members, pooled, regression=_regression(groups, sources[0], seed))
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
    ensemble.trust.copy_(torch.tensor(_TRUST, device="cpu"))
    if with_uncertainty and held_out.uncertainty is None:
        pooled.set_uncertainty(uncertainty_rank(row_covariance(groups)))
        assert pooled.uncertainty is not None
        spectrum = ErrorSpectrum(MeanErrors.of(groups, held_out.mean), row_covariance(groups))
        pooled.uncertainty.requires_grad_(False).start_at(spectrum.covariance())
    return CrossFit(ensemble.to(with_float64(home)).eval(), held_out, device)


def train_on_some(groups: Groups, chosen: Tensor, training: Training) -> CrossFit:
    """``train_ensemble`` on the groups that ``chosen`` marks. All others get the ensemble's own advice."""
    some = groups.select(chosen)
    with torch.enable_grad():
        fitted = train_ensemble(some, with_uncertainty=False, **training.arguments(some))
    if chosen.all():
        return fitted
    rest = Fold(groups, ~chosen)
    with torch.no_grad():
        parts = [fitted.held_out, _advice_for(rest, fitted.predictor)]
    return replace(fitted, held_out=_in_order([Fold(groups, chosen), rest], parts))


def calibrated_predictor(groups: Groups, fitted: CrossFit, seed: int, progress: bool) -> Ensemble:
    """Calibrate the ensemble on its held-out advice, in place."""
    options: dict[str, Any] = {"progress": progress, "correct": fitted.needs_correction, "device": fitted.device}
    calibration = examine(groups, fitted.held_out, seed, **options).calibration()
    fitted.predictor.calibration = calibration.to(fitted.predictor.reliance.device).eval()
    return fitted.predictor


def cross_fit(
    groups: Groups,
    make_predictor: Callable[[int], nn.Module] | Regressor | None,
    *,
    n_folds: int = 4,
    n_support: Sequence[int] = (5, 10, 20),
    seed: int = 0,
    device: Device | None = None,
    calibrated: bool = True,
    estimator: EstimatorModule | None = None,
    **fit_options: Any,
) -> CrossFit:
    """Train one predictor for each fold of held-out units, and calibrate their average on the held-out advice.

    The advice starts at a built-in predictor's regression, or at the pooled answer for any other. From there it goes
    toward the trained predictors as far as the held-out units confirm.

    The folds confirm the mean by squared error and the covariance by likelihood; the result's ``predictor.reliance``
    holds the two shares, and a warning is logged if nothing is left of a module of your own. A calibration leaves a
    built-in predictor's means as they are. Without one, the advice states an uncertainty, from held-out units.

    A module trains on groups of one row only by the marginal loss. Where all groups are such, nothing tells the rows'
    spread from the advice's error, and the covariance is a guess: half of all rows' own. Missing cells are drawn given
    the rest of their rows. Past 256 columns, and up to 10,000, training works with rows in place of d × d matrices, and
    takes a low-rank head unless you named another.

    A regressor sees an array with a row of features for each group, with categories one-hot. Its targets are the
    groups' means, on the columns' scales where ``estimate_groups`` or ``Model.fit`` calls this. A fresh copy is fitted
    without each fold, even if the one given was fitted already, so a ``FrozenEstimator`` is refused. One with a single
    output is fitted to each column. A ``random_state`` of ``None`` is set from ``seed``. The covariance is that of the
    built-in linear regression.

    Args:
        make_predictor: from a seed to a fresh predictor; or a scikit-learn regressor, copies of which learn the
            groups' means. ``None`` gives the calibrated pooled baseline.
        device: where to train and calibrate. By default that is where the predictors are made, as the result is.
        calibrated: also learn how the advice errs, with ``calibrate``. That takes at least 3 units.
        estimator: what each fold is trained and validated through, as in ``fit``.
        fit_options: further arguments of ``fit``. Each fold gets a folder of its own in ``checkpoint_dir``.
    """
    calibrated = calibrated and groups.repeated_units >= LEAST_UNITS
    settings: dict[str, Any] = {"n_folds": n_folds, "n_support": n_support, "seed": seed, "device": device}
    fitted = train_ensemble(
        groups, make_predictor, with_uncertainty=not calibrated, estimator=estimator, **settings, **fit_options
    )
    if calibrated:
        calibrated_predictor(groups, fitted, seed, bool(fit_options.get("progress")))
    return fitted
