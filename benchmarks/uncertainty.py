"""What does a stated uncertainty gain, and what does a false one cost? python benchmarks/uncertainty.py

The advice errs by a draw from N(0, U). Figures are ratios of the mean's squared error, in the columns' own units.
"""

import functools
import itertools
from collections.abc import Iterator

import torch
from common import hardware, print_table
from torch import Tensor

from torch_gaussadv import LowRank, Moments, TestAndOptimize, TestAndOptimizeMean, TrustedAdvice
from torch_gaussadv.common.seeding import normal, seeded
from torch_gaussadv.training import calibrate

# Columns, rows and problems.
SHAPES = ((1, 1, 2000), (2, 2, 2000), (5, 200, 600), (10, 1, 800), (20, 5, 400), (50, 2, 300), (50, 200, 100))
SHAPES += ((200, 20, 60), (500, 5, 40))
# The largest stated variances, over those of the plain mean.
SIZES = (0.3, 3, 100)
# What is stated, and whose error it is set against.
REFERENCES = {"true": "oracle", "wrong places": "none", "sure and wrong": "plain"}
WITHOUT = ("none, over the oracle", "none, over the plain mean")


def row_covariances(dim: int) -> dict[str, LowRank]:
    generator = seeded(dim)
    ones, deviations = torch.ones(dim, dtype=torch.float64), (normal(generator, dim) / 2).exp()
    return {
        "independent": LowRank(ones.new_zeros(dim, 0), ones),
        "correlated": LowRank(deviations[:, None] * normal(generator, dim, 3) / 2, deviations.square() / 4),
    }


def patterns(dim: int) -> dict[str, LowRank]:
    """Relative to the plain mean's variances."""
    place, none = torch.linspace(0, 1, dim, dtype=torch.float64), torch.zeros(dim, 0, dtype=torch.float64)
    return {
        "equal": LowRank(none, torch.ones_like(place)),
        "four decades": LowRank(none, 1e-4**place),
        "a tenth": LowRank(none, torch.where(place < 0.1, 1, 0.01).double()),
        "rank 2": LowRank(normal(seeded(1), dim, 2) / 2, torch.full_like(place, 0.01)),
    }


def draw(covariance: LowRank, generator: torch.Generator, *shape: int) -> Tensor:
    dim, rank = covariance.factor.shape
    own = normal(generator, *shape, dim) * covariance.noise.sqrt()
    return own + normal(generator, *shape, rank) @ covariance.factor.mT


def ratios(joint: bool, dim: int, n: int, count: int) -> Iterator[tuple[str, float, str]]:
    """For each setting: what was stated, the error over that of its reference, and the setting in words."""
    generator = seeded(n)
    for (name, covariance), (pattern, shape), size in itertools.product(
        row_covariances(dim).items(), patterns(dim).items(), SIZES
    ):
        scale = (size * covariance.variance / n).sqrt()
        true = shape.updated(scale, shape.factor[:, :0])
        truth = draw(true, generator, count)
        rows = truth[:, None] + draw(covariance, generator, count, n)
        module = TestAndOptimize() if joint else TestAndOptimizeMean(covariance=covariance)
        stated = {"true": true, "none": None}
        if pattern != "equal" and dim > 1:
            stated["wrong places"] = shape.select(list(range(dim))[::-1]).updated(scale, shape.factor[:, :0])
        if size > 1:
            stated["sure and wrong"] = torch.zeros_like(scale)
        means = {
            key: module.optimize(rows, TrustedAdvice(0 * scale, covariance, uncertainty=x)).mean
            for key, x in stated.items()
        }
        means["plain"] = rows.mean(1)
        means["oracle"] = means["plain"] @ torch.linalg.solve(true.dense() + covariance.dense() / n, true.dense())
        errors = {key: float((mean - truth).square().sum()) for key, mean in means.items()}
        for key, reference in REFERENCES.items():
            if key in errors:
                yield key, errors[key] / errors[reference], f"{pattern} × {size:g}, {name}"
        yield "none, over the oracle", errors["none"] / errors["oracle"], ""
        yield "none, over the plain mean", errors["none"] / errors["plain"], ""


def worst_cases(joint: bool) -> Iterator[list[object]]:
    for shape in SHAPES:
        found = list(ratios(joint, *shape))
        cells: list[object] = list(shape[:2])
        for key in (*REFERENCES, *WITHOUT):
            own = sorted(x[1:] for x in found if x[0] == key)
            if not own:
                cells.append("")
                continue
            (median, _), (worst, setting) = own[len(own) // 2], own[-1]
            cells.append(f"{median:.2f} / {worst:.2f}" + (f" ({setting})" if setting else ""))
        yield cells


def learning(dim: int = 500, count: int = 20) -> Iterator[list[object]]:
    """For errors of about that ℓ2 norm, where ε allows 0.25."""
    for norm, (pattern, shape) in itertools.product((0.3, 0.6, 2), patterns(dim).items()):
        true = shape.updated(norm / shape.variance.sum().sqrt().expand(dim), shape.factor[:, :0])
        truth, cells = draw(true, seeded(), count), []
        for stated in (None, true, true.select(list(range(dim))[::-1]), 0 * true.noise):
            source = functools.partial(Moments.simulate, mean=truth, generator=seeded(1))
            estimate = TestAndOptimizeMean().learn(source, TrustedAdvice(0 * true.noise, uncertainty=stated))
            cells.append(f"{estimate.n_samples.double().mean():,.0f}")
        yield [norm, pattern, *cells]


def groups(covariance: LowRank, count: int, seed: int) -> tuple[Tensor, TrustedAdvice, Tensor]:
    """Thirty rows each, advice that errs by a row's spread in a quarter of the cells, and the true means."""
    generator, dim = seeded(seed), covariance.shape[-1]
    variances = covariance.variance * torch.where(normal(generator, count, dim) > 0.674, 1, 0.0025)
    said = 2 * normal(generator, count, dim)
    truth = said + variances.sqrt() * normal(generator, count, dim)
    return truth[:, None] + draw(covariance, generator, count, 30), TrustedAdvice(said, uncertainty=variances), truth


def calibrations(n: int = 3) -> Iterator[list[object]]:
    statements = {"none": lambda _: None, "true": lambda x: x, "another group's": lambda x: x.roll(1, 0)}
    for dim in (20, 300):
        for (name, covariance), (said, state) in itertools.product(row_covariances(dim).items(), statements.items()):
            (earlier, before, _), (rows, advice, truth) = groups(covariance, 60, 0), groups(covariance, 8000 // dim, 1)
            calibration = calibrate(earlier, before._replace(uncertainty=state(before.uncertainty)), effort=0.5)
            estimate = TestAndOptimize()(
                rows[:, :n], calibration(advice._replace(uncertainty=state(advice.uncertainty)))
            )
            prior = advice.uncertainty.diag_embed()
            gain = torch.linalg.solve(prior + covariance.dense() / n, prior)
            oracle = advice.mean + ((rows[:, :n].mean(1) - advice.mean)[:, None] @ gain)[:, 0]
            (low, high), sure = estimate.interval(0.9), advice.uncertainty < covariance.variance
            figures = ((low <= truth) & (truth <= high)).double(), (high - low) / covariance.variance.sqrt()
            ratio = (estimate.mean - truth).square().sum() / (oracle - truth).square().sum()
            yield [dim, name, said, ratio, *(f"{x[sure].mean():.2f} / {x[~sure].mean():.2f}" for x in figures)]


if __name__ == "__main__":
    print(f"{__doc__}\n{hardware()}")
    header = ["d", "n", "true, over the oracle", "wrong places, over none", "sure and wrong, over the plain mean"]
    for joint, title in enumerate(("The mean module", "The joint module")):
        print_table(f"{title}: median / worst", [*header, *WITHOUT], worst_cases(bool(joint)))
    print_table("The rows that `learn` draws at d = 500", ["ℓ2 error", "errors", "none", *REFERENCES], learning())
    header = ["d", "rows", "stated", "error over the oracle", "coverage: sure / unsure", "width: sure / unsure"]
    print_table("Calibrated on 60 groups, from 3 rows, with 90% intervals", header, calibrations())
