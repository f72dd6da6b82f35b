"""How often the bounds fail, and how many samples ``learn`` draws: python benchmarks/certificates.py [TABLE ...]

ε is 0.1, δ is 0.05, the advice is N(0, I), and a row has 2,000 trials, through ``Moments.simulate``. "Far off" is 3
standard deviations. Errors are exact total variations.

- ``learn``: a failure is an error above the returned bound or above ε. The spacing of the tests was chosen on the means
  at d = 500.
- ``counts``: ``advice_free_samples`` for a mean and a covariance, beside the count at which the empirical estimate is
  within ε in 95% of the trials.
- ``hardest``: truths at which a step of a proof is nearly an equality. A cell has how often ``learn`` fails, and how
  often the forward call's ``tv_bound`` and ``advice_tv_bound`` do at the advice-free count. A rate of exactly δ has a
  standard error of 0.5 points at δ = 0.05, and 1.0 at 0.3. Rows of one dimension share their seed.
- ``forward``: the forward call on a fixed set.
- ``loosest``: the loosest covariance bounds found at d = 50 and n = 7,000, beside the empirical estimate's. For each
  shape of the advice's error, ten sizes (the Frobenius norm of ln Σ, with a sign) are tried, five times each. With
  errors in 10 or 30% of the entries, the result is the sparse candidate, and is far from the centre of every ball.
"""

import argparse
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from common import covariance_truths, print_table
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
# At the second, a slip in a proof would show.
HARD_DELTAS = (DELTA, 0.3)
CHUNK_NUMBERS, LEAST_CHUNK = 125_000, 20
Case = tuple[str, str, Tensor, Tensor | None]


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
    """Kind, name, true mean and true covariance. The advice is N(0, I)."""
    for dim in (500, 10_000):
        index = torch.arange(dim)
        dense = torch.ones(dim, dtype=torch.float64) / math.sqrt(dim)
        yield "mean", "exact", 0 * dense, None
        yield "mean", "1% far off", 3.0 * (index < dim // 100).double(), None
        yield "mean", "5% far off", 3.0 * (index < dim // 20).double(), None
        yield "mean", "just outside ε", dense * shift_of_tv(1.01 * EPSILON), None
        yield "mean", "sign code", sign_codes(1, dim, 3 * EPSILON * math.sqrt(dim), generator=seeded())[0], None
        yield "mean", "all far off", 3 * normal(seeded(), dim), None
    truths = covariance_truths()
    zero = torch.zeros(50, dtype=torch.float64)
    identity = truths["I"]
    spike = (truths["I + 10 uuᵀ"] - truths["I"]) / 10
    rotations = block_rotations(1, 50, 50.0, EPSILON, generator=seeded())[0] - identity
    yield "covariance", "exact", zero, identity
    yield "covariance", "ten pairs at 0.5", zero, truths["ten pairs at 0.5"]
    yield "covariance", "just outside ε", *scaled_to(1.01 * EPSILON, zero, identity)
    yield "covariance", "one eigenvalue just outside ε", *scaled_to(1.01 * EPSILON, zero, spike)
    yield "covariance", "one eigenvalue × 100", zero, identity + 99 * spike
    yield "covariance", "one eigenvalue / 100", zero, identity - 0.99 * spike
    yield "covariance", "block rotations", *scaled_to(1.5 * EPSILON, zero, rotations / rotations.norm())
    yield "covariance", "condition 10⁴", zero, truths["condition 10⁴"]
    yield "joint", "exact", zero, identity
    yield "joint", "just outside ε", *scaled_to(1.01 * EPSILON, zero + 0.1, spike)


def hardest_cases() -> Iterator[Case]:
    """Where a step of a proof is nearly an equality: a shift, one variance on either side, and no use for advice."""
    for dim in (1, 5, 100):
        dense = torch.ones(dim, dtype=torch.float64) / math.sqrt(dim)
        yield "mean", "just outside ε", dense * shift_of_tv(1.001 * EPSILON), None
    for dim in (1, 3, 20):
        zero = torch.zeros(dim, dtype=torch.float64)
        first = (torch.arange(dim) == 0).double()
        identity = torch.eye(dim, dtype=torch.float64)
        for name, sign in (("above", 1), ("below", -1)):
            truth = scaled_to(1.001 * EPSILON, zero, sign * first.diag() / 5)
            yield "covariance", f"one variance just {name}", *truth
        yield "joint", "shift just outside ε", first * shift_of_tv(1.001 * EPSILON), identity
        root = normal(seeded(), dim, dim) + identity
        yield "joint", "useless", 3 * normal(seeded(1), dim), symmetrize(root @ root.T)


class Trials(NamedTuple):
    error: Tensor
    bound: Tensor
    advice_bound: Tensor
    n_samples: Tensor

    @property
    def failed(self) -> Tensor:
        return (self.error > self.bound).double().mean()


def run_case(case: Case, trials: int, n: int | None = None, delta: float = DELTA) -> Trials:
    """``learn``, whose bound counts as at most ε, or the forward call on ``n`` samples."""
    kind, _, mean, covariance = case
    dim = len(mean)
    generator = seeded(7)
    module = estimator_for(kind, epsilon=EPSILON, delta=delta)
    advice = Advice(0 * mean, None if covariance is None else torch.eye(dim, dtype=torch.float64))
    chunk = min(trials, max(CHUNK_NUMBERS // (dim if covariance is None else dim**2), LEAST_CHUNK))
    results = []

    def draw(size: int) -> Moments:
        return Moments.simulate(size, mean.expand(chunk, dim), covariance, generator=generator)

    for _ in range(-(-trials // chunk)):
        estimate = module.learn(draw, advice) if n is None else module(draw(n), advice)
        error = total_variation(estimate, (mean, covariance)).value
        bound = estimate.tv_bound.clamp_max(EPSILON) if n is None else estimate.tv_bound
        results.append(torch.stack([error, bound, estimate.advice_tv_bound, estimate.n_samples.double()]))
    return Trials(*torch.cat(results, 1)[:, :trials])


def learn_rows(trials: int) -> Iterator[tuple[object, ...]]:
    for case in cases():
        kind, name, mean, _ = case
        result = run_case(case, trials)
        n = result.n_samples.mean()
        ratio = n / advice_free_samples(kind, len(mean))
        yield kind, len(mean), name, f"{n:,.0f}", f"{ratio:.3f}", f"{result.failed:.2%}"


def forward_rows(trials: int) -> Iterator[tuple[object, ...]]:
    for case in cases():
        kind, name, mean, _ = case
        if len(mean) <= 500:
            n = 2000 if kind == "mean" else 7000
            result = run_case(case, trials, n)
            yield kind, len(mean), n, name, result.error.median(), result.bound.median(), f"{result.failed:.2%}"


def hardest_rows(trials: int) -> Iterator[tuple[object, ...]]:
    """How often ``learn`` fails, and the forward call's two bounds at the advice-free count."""
    for case in hardest_cases():
        kind, name, mean, covariance = case
        advice_error = total_variation((mean, covariance), (0 * mean, None)).value
        cells = []
        for delta in HARD_DELTAS:
            forward = run_case(case, trials, advice_free_samples(kind, len(mean), EPSILON, delta), delta)
            advice_failed = (advice_error > forward.advice_bound).double().mean()
            rates = (run_case(case, trials, delta=delta).failed, forward.failed, advice_failed)
            cells.append(" / ".join(f"{rate:.1%}" for rate in rates))
        yield kind, len(mean), name, *cells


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
        bounds, errors = {}, {}
        for size in (-5, -1, 0.3, 0.5, 0.7, 1, 1.4, 2, 3, 5):
            truth = symmetrize(torch.linalg.matrix_exp(size * shape / shape.norm()))
            moments = Moments.simulate(n, zero, truth, generator=seeded())
            result = estimator_for("covariance")(moments, torch.eye(dim))
            bounds[size] = float(result.tv_bound.median())
            ours = total_variation((zero, result.covariance), (zero, truth)).value
            empirical = total_variation((zero, moments.covariance), (zero, truth)).value
            errors[size] = float((ours / empirical).median())
        size = max(bounds, key=bounds.__getitem__)
        yield name, size, bounds[size], bounds[size] / plain, errors[size]


def count_rows(trials: int) -> Iterator[tuple[object, ...]]:
    """The count at which the empirical Gaussian is within ε in 1 − δ of the trials. Its error falls like 1/√n."""
    for dim in (1, 2, 7, 20, 50, 100):
        zero, identity = torch.zeros(dim, dtype=torch.float64), torch.eye(dim, dtype=torch.float64)
        n = advice_free_samples("joint", dim, EPSILON, DELTA)
        generator = seeded(dim)
        # The quantile of a small problem varies more, so it gets more trials.
        chunk = max(CHUNK_NUMBERS // (LEAST_CHUNK * dim**2), LEAST_CHUNK)
        errors = []
        for _ in range(-(-trials // LEAST_CHUNK)):
            moments = Moments.simulate(n, zero.expand(chunk, dim), identity, generator=generator)
            errors.append(total_variation((moments.mean, moments.covariance), (zero, identity)).value)
        needed = n * float(torch.cat(errors).quantile(1 - DELTA) / EPSILON) ** 2
        yield dim, f"{n:,}", f"{needed:,.1f}", f"{n / needed:.3f}"


TABLES = {
    "learn": (
        "The samples that learn draws, in {trials:,} trials a row",
        ("kind", "d", "advice", "samples", "over advice-free", "failures"),
        learn_rows,
    ),
    "counts": (
        "The advice-free count beside the true one, in at least {trials:,} trials a row",
        ("d", "advice_free_samples", "really needed", "ratio"),
        count_rows,
    ),
    "hardest": (
        "Failures of learn / tv_bound / advice_tv_bound at the hardest truths, in {trials:,} trials a cell",
        ("kind", "d", "advice", *(f"δ = {delta}" for delta in HARD_DELTAS)),
        hardest_rows,
    ),
    "forward": (
        "The forward call's bound, in {trials:,} trials a row",
        ("kind", "d", "n", "advice", "median error", "median tv_bound", "bound exceeded"),
        forward_rows,
    ),
    "loosest": (
        "The loosest covariance bounds that were found",
        ("error in", "worst size of ln Σ", "tv_bound", "over the empirical's", "its error over the empirical's"),
        lambda _: loosest_rows(),
    ),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"of {', '.join(TABLES)}; all by default")
    parser.add_argument("--trials", type=int, default=2000)
    arguments = parser.parse_args()
    for table in arguments.tables or TABLES:
        title, header, rows = TABLES[table]
        print_table(title.format(trials=arguments.trials), header, rows(arguments.trials))
