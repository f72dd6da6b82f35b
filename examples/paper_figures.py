"""Redraw the paper's three figures, and add its missing covariance experiment: python examples/paper_figures.py DIR"""

import sys
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torch_gaussadv import Moments, TestAndOptimizeCovariance, TestAndOptimizeMean
from torch_gaussadv.functional import kl_divergence
from torch_gaussadv.training.evaluation.baselines import ledoit_wolf

SIZES = torch.arange(10, 301, 10)
RUNS = 10
QUOTED_SIZE = 100
BANDS = f"mean ± one standard deviation over {RUNS} runs"
FIGURES = {
    "figure1": [(s, 50) for s in (100, 200, 300)],
    "figure2": [(100, q) for q in (0.1, 20, 30)],
    "figure3": [(100, q) for q in (0.1, 10, 20, 30, 40, 50, 1000, 10_000, 100_000)],
}


def soft_threshold(x: Tensor, threshold: Tensor) -> Tensor:
    return x.sign() * (x.abs() - threshold).clamp_min(0)


def cross_validated_lasso(samples: Tensor, thresholds: Tensor) -> Tensor:
    """The LASSO on stacked identities is a soft threshold of the mean at d times scikit-learn's alpha.

    It is chosen among ``thresholds`` (..., T) by five folds of consecutive rows; n must be a multiple of 5.
    """
    folds = samples.unflatten(-2, (5, -1)).mean(-2)
    mean = folds.mean(-2, keepdim=True)
    fits = soft_threshold(((5 * mean - folds) / 4)[..., None, :, :], thresholds[..., None, None])
    best = (fits - folds[..., None, :, :]).square().sum((-2, -1)).argmin(-1, keepdim=True)
    return soft_threshold(mean[..., 0, :], thresholds.gather(-1, best))


def mean_errors(sparsity: int, l1_error: float, generator: torch.Generator, dim: int = 500) -> dict[str, Tensor]:
    """ℓ2 errors (sizes, runs) when the advice is off by ±q/s in s coordinates."""
    truth = (
        torch.randn(dim, generator=generator, dtype=torch.float64).sign()
        * (torch.arange(dim) < sparsity)
        * l1_error
        / sparsity
    )
    rows = truth + torch.randn(RUNS, int(SIZES[-1]), dim, generator=generator, dtype=torch.float64)
    grid = torch.linspace(0, 4, 33, dtype=torch.float64).expand(RUNS, -1)
    fits = {
        "empirical mean": [rows[:, :n].mean(1) for n in SIZES],
        "the paper's cross-validated LASSO": [cross_validated_lasso(rows[:, :n], grid / n**0.5) for n in SIZES],
        "default method": [TestAndOptimizeMean().optimize(rows[:, :n], torch.zeros(dim)).mean for n in SIZES],
    }
    return {name: (torch.stack(fit) - truth).norm(dim=-1) for name, fit in fits.items()}


def covariance_errors(pairs: int, sizes: Tensor, generator: torch.Generator, dim: int = 30) -> dict[str, Tensor]:
    """KL (sizes, runs) when the advice I misses that many pairs correlated at 0.5."""
    identity = torch.eye(dim, dtype=torch.float64)
    index = torch.arange(2 * pairs)
    truth = identity.index_put((index, index ^ 1), torch.tensor(0.5).double())
    zero = torch.zeros(dim)
    rows = (
        torch.randn(RUNS, int(sizes[-1]), dim, generator=generator, dtype=torch.float64)
        @ torch.linalg.cholesky(truth).T
    )
    moments = Moments.from_samples(rows.expand(len(sizes), -1, -1, -1), counts=sizes[:, None].expand(-1, RUNS))
    fits = {
        "empirical covariance": moments.covariance,
        "SDP, with a cross-validated radius": TestAndOptimizeCovariance(method="sdp")(moments, identity).covariance,
        "default method": TestAndOptimizeCovariance()(moments, identity).covariance,
        "Ledoit–Wolf": torch.stack([ledoit_wolf(rows[:, :n]).covariance for n in sizes]),
    }
    return {name: kl_divergence((zero, truth), (zero, fit)) for name, fit in fits.items()}


def draw(panels: dict[str, dict[str, Tensor]], sizes: Tensor, label: str, path: Path) -> None:
    """The mean over the runs, and a band of one standard deviation that stops at the best run."""
    figure = Figure((12, 1.1 + 3.2 * len(panels) / 3), layout="constrained")
    for axes, (title, errors) in zip(
        figure.subplots(len(panels) // 3, 3, sharey=True).flat, panels.items(), strict=True
    ):
        for (name, error), colour in zip(errors.items(), ("#D55E00", "#009E73", "#0072B2", "#CC79A7"), strict=False):
            mean, deviation = error.mean(1), error.std(1)
            axes.plot(sizes, mean, color=colour, label=name)
            axes.fill_between(
                sizes,
                (mean - deviation).maximum(error.amin(1)),
                mean + deviation,
                color=colour,
                alpha=0.25,
                linewidth=0,
            )
        axes.set(title=title, xlabel="samples", ylabel=label, yscale="log" if "KL" in label else "linear")
    plain, column = next(iter(errors)), sizes.tolist().index(QUOTED_SIZE)
    shares = [x["default method"][column].mean() / x[plain][column].mean() for x in panels.values()]
    figure.suptitle(
        f"At {QUOTED_SIZE} samples, the default method has {min(shares):.0%} to {max(shares):.0%} of the {plain}'s "
        "error",
        fontweight="bold",
    )
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False, title=BANDS)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    out = Path(sys.argv[1] if len(sys.argv) > 1 else "out/paper")
    random = torch.Generator().manual_seed(0)
    out.mkdir(parents=True, exist_ok=True)
    results = {case: mean_errors(*case, random) for case in dict.fromkeys(sum(FIGURES.values(), []))}
    for name, cases in FIGURES.items():
        panels = {f"s = {s} of 500 wrong, ℓ1 error q = {q:,}": results[s, q] for s, q in cases}
        draw(panels, SIZES, "ℓ2 error, for σ = 1", out / f"{name}.png")
    counts = torch.tensor([60, 80, 100, 150, 200, 300, 400, 600])
    panels = {
        f"d = 30, {pairs} pairs correlated at 0.5": covariance_errors(pairs, counts, random) for pairs in (2, 5, 15)
    }
    draw(panels, counts, "KL(truth ‖ estimate), in nats", out / "covariance.png")
    errors = ", ".join(f"{name} {error[9].mean():.2f}" for name, error in results[100, 50].items())
    print(f"ℓ2 error at s = 100, q = 50, n = 100: {errors}. Wrote four figures to {out}")
