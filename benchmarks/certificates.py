"""How often the bounds fail, and how many samples ``learn`` draws: python benchmarks/certificates.py [--trials N]"""

import argparse
import math
from collections.abc import Iterator

import torch
from common import covariance_truths, print_table, verdict
from scipy import stats
from torch import Tensor

from torch_gaussadv import Advice, Moments, advice_free_samples
from torch_gaussadv.common.linalg import symmetrize
from torch_gaussadv.common.seeding import normal, seeded
from torch_gaussadv.functional import total_variation
from torch_gaussadv.gaussians.distances import shift_of_tv
from torch_gaussadv.lower_bounds import block_rotations, sign_codes
from torch_gaussadv.modules import estimator_for
from torch_gaussadv.testers.covariance_bounds import empirical_tv_bound

EPSILON, DELTA = 0.1, 0.05
Case = tuple[str, str, Tensor, Tensor | None, float | None]


def scaled_to(tv: float, mean: Tensor, offset: Tensor) -> tuple[Tensor, Tensor]:
    """N(s · mean, I + s · offset), with the s that puts it this far from N(0, I)."""
    low = 0.0
    high = 4.0
    identity = torch.eye(len(mean), dtype=torch.float64)
    for _ in range(20):
        s = (low + high) / 2
        distance = total_variation((s * mean, identity + s * offset), (0 * mean, identity)).value
        low, high = (s, high) if distance < tv else (low, s)
    return high * mean, identity + high * offset


def cases() -> Iterator[Case]:
    """Kind, name, true mean, true covariance and the target for the samples drawn. The advice is N(0, I)."""
    for dim, targets in ((500, (0.25, 0.45)), (10_000, (0.06, 0.12))):
        index = torch.arange(dim)
        dense = torch.ones(dim, dtype=torch.float64) / math.sqrt(dim)
        yield "mean", "exact", 0 * dense, None, targets[0]
        yield "mean", "1% far off", 3.0 * (index < dim // 100).double(), None, targets[1]
        yield "mean", "5% far off", 3.0 * (index < dim // 20).double(), None, 1.03
        yield "mean", "just outside ε", dense * shift_of_tv(1.01 * EPSILON), None, 1.03
        yield "mean", "sign code", sign_codes(1, dim, 3 * EPSILON * math.sqrt(dim), generator=seeded())[0], None, 1.03
        yield "mean", "all far off", 3 * normal(seeded(), dim), None, 1.03
    truths = covariance_truths()
    zero = torch.zeros(50, dtype=torch.float64)
    identity = truths["I"]
    spike = (truths["I + 10 uuᵀ"] - truths["I"]) / 10
    rotations = block_rotations(1, 50, 50.0, EPSILON, generator=seeded())[0] - identity
    yield "covariance", "exact", zero, identity, 0.20
    yield "covariance", "ten pairs at 0.5", zero, truths["ten pairs at 0.5"], 0.45
    yield "covariance", "just outside ε", *scaled_to(1.01 * EPSILON, zero, identity), 1.03
    yield "covariance", "one eigenvalue just outside ε", *scaled_to(1.01 * EPSILON, zero, spike), 1.03
    yield "covariance", "one eigenvalue × 100", zero, identity + 99 * spike, 1.03
    yield "covariance", "one eigenvalue / 100", zero, identity - 0.99 * spike, 1.03
    yield "covariance", "block rotations", *scaled_to(1.5 * EPSILON, zero, rotations / rotations.norm()), 1.03
    yield "covariance", "condition 10⁴", zero, truths["condition 10⁴"], 1.03
    yield "joint", "exact", zero, identity, None
    yield "joint", "just outside ε", *scaled_to(1.01 * EPSILON, zero + 0.1, spike), 1.03


def run_case(case: Case, trials: int, n: int | None) -> tuple[Tensor, Tensor, Tensor]:
    """True error, bound and samples of each trial: of ``learn``, or of the forward call on ``n`` samples."""
    kind, _, mean, covariance, _ = case
    dim = len(mean)
    generator = seeded(7)
    module = estimator_for(kind, epsilon=EPSILON, delta=DELTA)
    advice = Advice(0 * mean, None if covariance is None else torch.eye(dim, dtype=torch.float64))
    chunk = 200 if dim == 500 else 50
    results = []

    def draw(size: int) -> Moments:
        return Moments.simulate(size, mean.expand(chunk, dim), covariance, generator=generator)

    for _ in range(-(-trials // chunk)):
        estimate = module.learn(draw, advice) if n is None else module(draw(n), advice)
        error = total_variation(estimate, (mean, covariance)).value
        results.append(torch.stack([error, estimate.tv_bound, estimate.n_samples.double()]))
    return torch.cat(results, 1).unbind()


def learn_rows(trials: int) -> Iterator[tuple[object, ...]]:
    for case in cases():
        kind, name, mean, _, target = case
        error, bound, n = run_case(case, trials, None)
        ratio = n.mean() / advice_free_samples(kind, len(mean))
        failed = (error > bound.clamp_max(EPSILON)).double().mean()
        met = verdict(failed <= DELTA and ratio <= (target or math.inf))
        yield kind, len(mean), name, f"{ratio:.3f}", target or "", f"{failed:.2%}", met


def forward_rows(trials: int) -> Iterator[tuple[object, ...]]:
    for case in cases():
        kind, name, mean, _, _ = case
        if len(mean) <= 500:
            n = 2000 if kind == "mean" else 7000
            error, bound, _ = run_case(case, trials, n)
            failed = (error > bound).double().mean()
            useful = bound.median() < 0.12 or (kind, name) != ("mean", "exact")
            yield (
                kind,
                len(mean),
                n,
                name,
                error.median(),
                bound.median(),
                f"{failed:.2%}",
                verdict(failed <= DELTA and useful),
            )


def loosest_rows(dim: int = 50, n: int = 7000, trials: int = 5) -> Iterator[tuple[object, ...]]:
    """For each shape of the advice's error, the size at which the bound is worst beside the empirical estimate's."""
    zero = torch.zeros(trials, dim, dtype=torch.float64)
    count = torch.tensor(float(n), dtype=torch.float64)
    plain = float(empirical_tv_bound(count - 1, count, dim, DELTA))
    rotation = torch.linalg.qr(normal(seeded(), dim, dim)).Q
    shapes = {f"{k} direction(s)": rotation[:, :k] @ rotation[:, :k].T for k in (1, 3, 10, 25)}
    shapes["all entries"] = symmetrize(normal(seeded(), dim, dim))
    for share in (0.02, 0.1, 0.3):
        chosen = normal(seeded(1), dim, dim).abs() > stats.norm.isf(share / 4)
        shapes[f"{share:.0%} of the entries"] = symmetrize(chosen * normal(seeded(), dim, dim).sign())
    for name, shape in shapes.items():
        bounds = {}
        for size in (-5, -1, 0.3, 0.5, 0.7, 1, 1.4, 2, 3, 5):
            truth = symmetrize(torch.linalg.matrix_exp(size * shape / shape.norm()))
            moments = Moments.simulate(n, zero, truth, generator=seeded())
            bounds[size] = float(estimator_for("covariance")(moments, torch.eye(dim)).tv_bound.median())
        size = max(bounds, key=bounds.__getitem__)
        yield name, size, bounds[size], bounds[size] / plain


def really_needed(dim: int, trials: int) -> int:
    """The n at which the empirical Gaussian is within ε in 1 − δ of the trials. Its error falls like 1/√n."""
    zero = torch.zeros(trials, dim, dtype=torch.float64)
    identity = torch.eye(dim, dtype=torch.float64)
    n = 20_000
    for _ in range(2):
        moments = Moments.simulate(n, zero, identity, generator=seeded(n))
        error = total_variation((moments.mean, moments.covariance), (zero, identity)).value
        n = round(n * float(error.quantile(1 - DELTA) / EPSILON) ** 2)
    return n


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=2000)
    count = parser.parse_args().trials
    header = ("error in", "worst size of ln Σ", "tv_bound", "over the empirical estimate's")
    print_table("The loosest covariance bounds found, d = 50, n = 7,000", header, loosest_rows())
    header = ("kind", "d", "n", "advice", "median error", "median tv_bound", "bound exceeded", "")
    print_table(f"Forward call, δ = {DELTA}, {count} trials a row", header, forward_rows(count))
    header = ("kind", "d", "advice", "samples / advice-free", "target", "failures", "")
    print_table(f"learn, ε = {EPSILON}, δ = {DELTA}, {count} trials a row", header, learn_rows(count))
    print(
        f"\nAdvice-free counts: mean {advice_free_samples('mean', 500):,} and {advice_free_samples('mean', 10_000):,};"
    )
    print(f"covariance {advice_free_samples('covariance', 50):,}, really reached at {really_needed(50, 500):,}.")
