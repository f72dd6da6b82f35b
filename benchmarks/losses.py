"""What each loss and a learned uncertainty add: python benchmarks/losses.py --beijing CSV --intents CSV

Every figure is for new tasks, ± one standard error: over seeds (two by default) on the families, and over units on
the tables.

On the tables, each fold of units is predicted from the others. The error is the mean's squared error over the plain
mean's, in each group's own variances, and the worst column and group are at the middle n. The log-likelihood is that of
a new row. "Ridge" is scikit-learn's, on the same features, followed by conjugate shrinkage of the mean and of the
covariance toward the pooled one; its three settings are tuned on held-out training units. "MLP" is ``cross_fit`` with
the default predictor; its ``Trust`` is taken off, so that uncalibrated rows differ in the uncertainty alone. "Own
network" is Linear, ReLU, Linear in ``WithUncertainty``, straight after ``fit``.
"""

import argparse
import itertools
import time
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from common import hardware, print_table
from real_data import N_FOLDS, add_text_argument, beijing, intents
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from torch import Tensor, nn

from torch_gaussadv import Advice, Moments, TestAndOptimizeMean, TrustedAdvice
from torch_gaussadv.common.seeding import seeded
from torch_gaussadv.data.draws import Draws, Estimator
from torch_gaussadv.data.pooling import sum_by
from torch_gaussadv.effects.fitting.run import examine
from torch_gaussadv.predictors import MLPPredictor, WithUncertainty, predict
from torch_gaussadv.training import (
    FamilyDataModule,
    Groups,
    SyntheticFamily,
    TaskDataModule,
    Training,
    evaluate,
    fit,
    nyc_temperature,
)
from torch_gaussadv.training.evaluation.evaluator import with_advice
from torch_gaussadv.training.fitting.cross_fitting import train_ensemble
from torch_gaussadv.training.fitting.losses import LOSSES

PARTS = ("families", "oracle", "nyc", "beijing", "intents")
FAMILIES = {
    "mean, d = 100, with jumps": {"kind": "mean", "dim": 100},
    "mean, d = 100, errors that follow the features": {"kind": "mean", "jump_share": 0, "noise_spread": 1.0},
    "covariance, d = 10": {"kind": "covariance", "dim": 10},
    "joint, d = 10": {"kind": "joint", "dim": 10},
}
ORACLE_SIZES = (10, 100)
SIZES = (2, 5, 20)
PENALTIES = np.logspace(-3, 5, 17)
MEAN_PRIOR_SIZES = np.geomspace(0.05, 50, 16)
COVARIANCE_PRIOR_SIZES = (10, 30, 100, 300, 1000)
MOST_TUNING_FOLDS = 10
CONTRASTS = {
    "the uncertainty, under ℓ1": ("MLP, l1, uncertainty", "MLP, l1"),
    "the marginal loss": ("MLP, marginal, uncertainty", "MLP, l1, uncertainty"),
    "the uncertainty, calibrated": ("MLP, l1, uncertainty, calibrated", "MLP, l1, calibrated"),
    "the marginal loss, calibrated": ("MLP, marginal, uncertainty, calibrated", "MLP, l1, uncertainty, calibrated"),
    "the uncertainty, own network": ("own network, marginal, uncertainty", "own network, marginal"),
    "the marginal loss, own network": ("own network, marginal, uncertainty", "own network, l1, uncertainty"),
    "calibrated MLP under ℓ1, over ridge": ("MLP, l1, uncertainty, calibrated", "ridge"),
    "own network, over ridge": ("own network, marginal, uncertainty", "ridge"),
}


def with_noise(values: Tensor, digits: int) -> str:
    return f"{values.mean():.{digits}f} ± {values.std() / len(values) ** 0.5:.{digits}f}"


def own_network(n_features: int, dim: int, seed: int) -> WithUncertainty:
    torch.manual_seed(seed)
    return WithUncertainty(nn.Sequential(nn.Linear(n_features, 64), nn.ReLU(), nn.Linear(64, dim)), n_features, dim)


def family_rows(n_seeds: int) -> Iterator[tuple[object, ...]]:
    """Each loss gets the default 40 epochs on 512 tasks."""
    for name, settings in FAMILIES.items():
        needed, seconds = torch.zeros(len(LOSSES), n_seeds), torch.zeros(len(LOSSES))
        for (index, loss), seed in itertools.product(enumerate(LOSSES), range(n_seeds)):
            family = SyntheticFamily(**settings, seed=seed)
            predictor = MLPPredictor(6, family.dim, covariance=None if family.kind == "mean" else "full", seed=seed)
            start = time.process_time()
            fit(predictor, FamilyDataModule(family, seed=seed), loss=loss)
            seconds[index] += (time.process_time() - start) / n_seeds
            needed[index, seed] = evaluate(predictor, family.sample(256, seed)).samples_needed(0.1).value
        yield name, *(f"{with_noise(x, 0)} ({t:.0f} s)" for x, t in zip(needed, seconds, strict=True))


def oracle_ratios(dim: int, is_own: bool, epochs: int, seed: int) -> Tensor:
    """At each n, the errors without the learned uncertainty and with it, over that with the true mean and variances."""
    family = SyntheticFamily("mean", dim, noise=(dim / 50) ** 0.5, jump_share=0, seed=seed, noise_spread=1.0)
    predictor = own_network(6, dim, seed) if is_own else MLPPredictor(6, dim, covariance=None, seed=seed)
    fit(predictor, FamilyDataModule(family, seed=seed), loss="marginal", max_epochs=epochs, patience=epochs // 4)
    test = family.sample(2000, seed)
    explained = SyntheticFamily("mean", dim, noise=0, jump_share=0, seed=seed).sample(len(test), seed).mean
    advice = predict(predictor, test.features).detach()
    sources = advice.mean, advice, TrustedAdvice(explained, uncertainty=family.noise_scales(test.features).square())
    samples = Moments.simulate(torch.tensor(ORACLE_SIZES)[:, None], test.mean, generator=seeded(seed))
    errors = [(TestAndOptimizeMean().optimize(samples, x).mean - test.mean).square().sum((1, 2)) for x in sources]
    return (torch.stack(errors[:2], -1) / errors[2][:, None]).flatten()


def oracle_rows(n_seeds: int) -> Iterator[tuple[object, ...]]:
    for dim, is_own, epochs in (*itertools.product((5, 24, 100), (False, True), [40]), (5, True, 160)):
        ratios = torch.stack([oracle_ratios(dim, is_own, epochs, seed) for seed in range(n_seeds)])
        yield dim, "own network" if is_own else "MLP", epochs, *(with_noise(x, 2) for x in ratios.T)


def conjugate(mean: Tensor, pooled: Tensor, mean_size: float, covariance_size: float | None) -> Estimator:
    def estimate(rows: Tensor, _: Tensor | None, owner: Tensor) -> Advice:
        n, centre = rows.shape[-2], rows.mean(-2)
        shrunk = centre.lerp(mean[owner], mean_size / (mean_size + n))
        if covariance_size is None:
            return Advice(shrunk)
        residuals = rows - centre[:, None]
        covariance = (covariance_size * pooled + residuals.mT @ residuals) / (covariance_size + n - 1)
        return Advice(shrunk, covariance * (1 + 1 / (mean_size + n)))

    return estimate


def tuned_ridge(train: Groups, features: Tensor) -> Estimator:
    folds = GroupKFold(min(len(train.units.unique()), MOST_TUNING_FOLDS))
    splits = list(folds.split(train.features, groups=train.units))
    model = make_pipeline(StandardScaler(), Ridge())
    search = GridSearchCV(model, {"ridge__alpha": PENALTIES}, scoring="neg_mean_squared_error", cv=splits)
    model = search.fit(train.features.numpy(), train.mean.numpy()).best_estimator_
    held_out = torch.from_numpy(cross_val_predict(model, train.features.numpy(), train.mean.numpy(), cv=splits))
    pooled = train.residuals.mT @ train.residuals / (len(train.rows) - len(train))
    draws = Draws(train, max(SIZES), 1 if train.is_wide else None)

    def error(size: float) -> float:
        outcomes = (draws.score(conjugate(held_out, pooled, size, None), n) for n in SIZES)
        return sum(
            n * (x.squared_errors() / draws.variance[x.owner]).mean() for n, x in zip(SIZES, outcomes, strict=True)
        )

    size = min(MEAN_PRIOR_SIZES, key=error)
    losses = {
        x: draws.score(conjugate(held_out, pooled, size, x), SIZES[1]).loss.mean() for x in COVARIANCE_PRIOR_SIZES
    }
    return conjugate(torch.from_numpy(model.predict(features.numpy())), pooled, size, min(losses, key=losses.get))


def methods(train: Groups, features: Tensor, seed: int) -> Iterator[tuple[str, Estimator]]:
    """Each learns from ``train`` alone, and advises the groups with those ``features``."""
    yield "ridge", tuned_ridge(train, features)
    for loss in ("l1", "marginal"):
        training = Training(loss=loss, progress=False)
        fitted = train_ensemble(train, with_uncertainty=True, **training.arguments(train))
        advice = fitted.predictor(features).detach()
        variants = {"": (Advice(*advice), Advice(*fitted.held_out))} if loss == "l1" else {}
        for suffix, (new, held_out) in (variants | {", uncertainty": (advice, fitted.held_out)}).items():
            yield f"MLP, {loss}{suffix}", with_advice(new._replace(trust=None) if suffix else new)
            calibration = examine(train, held_out, seed, correct=fitted.needs_correction).calibration()
            yield f"MLP, {loss}{suffix}, calibrated", with_advice(calibration.of_prediction(new))
    validation = train.folds(N_FOLDS, seed)[0]
    for loss in ("l1", "marginal"):
        predictor = own_network(features.shape[-1], train.dim, seed)
        fit(predictor, TaskDataModule(train.select(~validation), train.select(validation), seed=seed), loss=loss)
        advice = predict(predictor, features).detach()
        if loss == "marginal":
            yield f"own network, {loss}", with_advice(Advice(*advice))
        yield f"own network, {loss}, uncertainty", with_advice(advice)


def measure(groups: Groups, n_folds: int) -> tuple[dict[str, tuple[Tensor, Tensor]], Tensor, Tensor]:
    """Each method's errors (G, sizes, d) and log-likelihoods (G, sizes); the plain mean's errors; and the units."""
    found: dict[str, list] = {}
    plain, units = [], []
    for fold in range(n_folds):
        held = groups.units % n_folds == fold
        test = groups.select(held)
        draws = Draws(test, max(SIZES), 4 if groups.is_wide else 32)
        for name, estimator in methods(groups.select(~held), test.features, fold):
            outcomes = [draws.score(estimator, n) for n in SIZES]
            errors, alone, losses = (
                torch.stack([x.by_group(figure(x), len(test)) for x in outcomes], 1)
                for figure in (lambda x: x.squared_errors(), lambda x: x.plain_squared_errors(), lambda x: x.loss)
            )
            found.setdefault(name, []).append((errors / draws.variance[:, None], -losses))
        plain.append(alone / draws.variance[:, None])
        units.append(test.units)
    joined = {name: tuple(map(torch.cat, zip(*parts, strict=True))) for name, parts in found.items()}
    return joined, torch.cat(plain), torch.cat(units)


def report(title: str, groups: Groups, n_folds: int) -> None:
    found, plain, units = measure(groups, n_folds)
    figures = {name: torch.cat([x.mean(-1) / plain.mean((0, 2)), logs], -1) for name, (x, logs) in found.items()}
    digits = [3] * len(SIZES) + [2] * len(SIZES)
    header = [*(f"error, n = {n}" for n in SIZES), *(f"log-likelihood, n = {n}" for n in SIZES)]

    def level(name: str) -> Sequence[str]:
        worst = (f"{(found[name][0][:, 1].mean(axis) / plain[:, 1].mean(axis)).max():.2f}" for axis in (0, 1))
        return name, *(f"{x:.{k}f}" for x, k in zip(figures[name].mean(0), digits, strict=True)), *worst

    def contrast(name: str) -> Sequence[str]:
        first, second = CONTRASTS[name]
        _, unit, sizes = units.unique(return_inverse=True, return_counts=True)
        differences = sum_by(figures[first] - figures[second], unit, len(sizes)) / sizes[:, None]
        return name, *(with_noise(x, k) for x, k in zip(differences.T, digits, strict=True))

    print_table(title, ("method", *header, "worst column", "worst group"), map(level, found))
    print_table(f"{title}: paired differences", ("what is added", *header), map(contrast, CONTRASTS))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beijing", metavar="CSV", help="path of the Beijing table, described in docs/benchmarks.md")
    add_text_argument(parser)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--seeds", type=int, default=2)
    arguments = parser.parse_args()
    if "families" in arguments.parts:
        title = f"Samples for total variation 0.1, and CPU time of a fit ({hardware()})"
        print_table(title, ("family", *LOSSES), family_rows(arguments.seeds))
    if "oracle" in arguments.parts:
        header = [f"{kind}, n = {n}" for n in ORACLE_SIZES for kind in ("no uncertainty", "learned")]
        title = "The mean's squared error over that with the oracle's advice, where errors follow the features"
        print_table(title, ("d", "predictor", "epochs", *header), oracle_rows(arguments.seeds))
    if "nyc" in arguments.parts:
        report("New York temperatures", nyc_temperature().groups, N_FOLDS)
    if "beijing" in arguments.parts and arguments.beijing:
        report("Beijing temperatures", beijing(arguments.beijing), N_FOLDS)
    if "intents" in arguments.parts and arguments.intents:
        report("Embedded intents", intents(arguments.intents), 3)
