"""Make the table of the empirical Gaussian's error: python scripts/simulate_pivot.py [--check POINTS]"""

import argparse
import itertools
import math

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torch_gaussadv.gaussians.overlap import ACCURACY, bhattacharyya_of_spectrum, tv_of_spectrum
from torch_gaussadv.testers import pivot
from torch_gaussadv.testers.covariance_bounds import empirical_markov_bound, empirical_tilt, log_moment

# Half of the draws are plain. The others are tilted toward these tails, and weighted back.
TILTS = (1, 1, 1, 1, 1e-1, 1e-3, 1e-6, 1e-11)
# A tail is taken to be this many standard errors heavier than it was seen to be.
STANDARD_ERRORS = 6
# The quantiles vary less as d grows, and each draw costs more.
MOST_DRAWS, LEAST_DRAWS, DRAWS_POWER = 600_000, 8_000, 1.2
# It stands in for a load of 0.
LEAST_LOAD = 1e-6
# Nearer to 1 the integral's error would show, and the bound from the Bhattacharyya distance serves.
SATURATED = 0.999


def draw(random: np.random.Generator, size: int, dim: int, dof: float, count: float, tilt: float) -> list[Tensor]:
    """The empirical mean and eigenvalues under N(0, I), with their density multiplied by exp(tilt · count · KL).

    That is again a Wishart matrix, whose eigenvalues are the squared singular values of a bidiagonal one.
    """
    diagonal = random.chisquare(dof - tilt * count - np.arange(dim), (size, dim))
    above = random.chisquare(np.arange(dim - 1, 0, -1), (size, dim - 1))
    root = torch.diag_embed(torch.from_numpy(diagonal).sqrt()) + torch.diag_embed(torch.from_numpy(above).sqrt(), 1)
    scale = count * (1 - tilt)
    shift = torch.from_numpy(random.normal(size=(size, dim))) * math.sqrt(round(count - dof) / scale)
    return [shift, (torch.linalg.svdvals(root).square() / scale).clamp_min(1e-200)]


def upper_quantiles(values: Tensor, weights: Tensor, deltas: Tensor, errors: float) -> Tensor:
    """The least values whose tails, raised by that many standard ``errors``, are at most ``deltas``; or ∞."""
    values, order = values.sort(descending=True)
    tail = weights[order].cumsum(0)
    error = (weights[order].square().cumsum(0) - tail.square() / len(values)).clamp_min(0).sqrt()
    above = torch.searchsorted((tail + errors * error).cummax(0).values, deltas)
    return values[above - 1].where(above > 0, math.inf)


def quantiles(dim: int, dof: float, count: float, deltas: tuple[float, ...], errors: float, seed: int) -> Tensor:
    """(2, deltas): of erfinv(TV)² and of the Bhattacharyya distance."""
    random = np.random.default_rng(seed)
    size = max(round(MOST_DRAWS / dim**DRAWS_POWER), LEAST_DRAWS) // len(TILTS)
    sizes = torch.tensor([dof, count], dtype=torch.float64)
    tilts = torch.stack([empirical_tilt(*sizes, dim, delta) for delta in TILTS])
    parts = [draw(random, size, dim, dof, count, float(tilt)) for tilt in tilts]
    shift, ratio = (torch.cat(part) for part in zip(*parts, strict=True))
    kl = (ratio - 1 - ratio.log() + shift.square()).sum(-1, keepdim=True) / 2
    weights = 1 / (size * (tilts * count * kl - log_moment(-tilts, *sizes, dim)).exp().sum(-1))
    distance = bhattacharyya_of_spectrum(shift, ratio)
    tv = tv_of_spectrum(shift, ratio) * (1 + ACCURACY)
    levels = torch.tensor(deltas, dtype=torch.float64)
    # The proven bound serves where the draws do not reach.
    proven = torch.stack([empirical_markov_bound(*sizes, dim, delta) for delta in deltas])
    distances = upper_quantiles(distance, weights, levels, errors).minimum(proven)
    tvs = upper_quantiles(tv, weights, levels, errors)
    return torch.stack([tvs.erfinv().square().where(tvs < SATURATED, ((2 * distances).expm1() / 2).log1p()), distances])


def make_table() -> np.ndarray:
    """As ``pivot.TABLE`` holds it."""
    table = np.empty((2, 2, len(pivot.DIMS), len(pivot.DELTAS), len(pivot.LOADS)), np.float32)
    cells = itertools.product((0, 1), enumerate(pivot.DIMS), enumerate(pivot.LOADS))
    for seed, (with_mean, (i, dim), (j, load)) in enumerate(cells):
        parameters = pivot.n_parameters(dim, bool(with_mean))
        # No count of rows has less than one excess degree of freedom, so the cells past half of one are never read.
        excess_dof = max(parameters / max(load, LEAST_LOAD), 0.5)
        dof = dim - 1 + excess_dof
        found = quantiles(dim, dof, dof + with_mean, pivot.DELTAS, STANDARD_ERRORS, seed).numpy()
        table[:, with_mean, i, :, j] = 8 * excess_dof * found / special.chdtri(parameters, pivot.DELTAS)
    return table


def check(n_points: int) -> None:
    """Print the table's quantiles over freshly simulated ones, at random points between and past its cells."""
    random = np.random.default_rng(0)
    deltas = (0.65, 0.35, 0.25, 0.15, 0.07, 0.03, 5e-3, 3e-4, 3e-6, 1e-7, 1e-9, 1e-11)
    print(
        f"| d | with a mean | rows | TV at δ = 0.03 | erfinv(TV)², then Bhattacharyya: least and most over {deltas} |"
    )
    for seed in range(1000, 1000 + n_points):
        dim, with_mean = int(2 ** random.uniform(0, 8)), int(random.integers(2))
        dof = dim - 1 + math.ceil(pivot.n_parameters(dim, bool(with_mean)) / 2 ** random.uniform(-12, 4))
        sizes = torch.tensor([dof, dof + with_mean], dtype=torch.float64)
        found = quantiles(dim, dof, dof + with_mean, deltas, 0, seed)
        cells = [dim, with_mean, dof + with_mean, f"{found[0, 5].sqrt().erf():.3f}"]
        for distance in pivot.Distance:
            ratios = torch.stack([pivot.pivot_quantile(distance, *sizes, dim, x) for x in deltas]) / found[distance]
            ratios = ratios[ratios.isfinite()].tolist() or [math.nan]
            cells += [f"{min(ratios):.4f}", f"{max(ratios):.4f}"]
        print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", type=int, metavar="POINTS", help="check the table, in place of making it")
    if n_points := parser.parse_args().check:
        check(n_points)
    else:
        np.save(pivot.TABLE, make_table())
