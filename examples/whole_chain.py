"""The whole chain on real rows: python examples/whole_chain.py [FOLDER]

A row is a day's temperatures at a New York airport, and a group is an airport in a month. A network predicts a group's
mean and covariance from the airport and the season. Lightning trains it on what becomes of that advice once a few rows
have corrected it: the covariance by the SDP in cvxpylayers, in a ball that the tester's bound caps, and then the mean
by the LASSO. Each month is judged with a network that has not seen it.
"""

import sys
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from torch_gaussadv import Advice, TestAndOptimize
from torch_gaussadv.training import Curves, Groups, TaskDataModule, evaluate, fit, nyc_temperature

HOURS = [0, 4, 8, 12, 16, 20]
FOLDS = 4
WIDTH = 8
SIZES = [0, 3, 5, 7, 10, 15, 20]
REFERENCE = 10
GOALS = {"likelihood": "predict the month's other days", "mean": "estimate the month's mean"}


class Network(nn.Module):
    """It starts at the pooled advice of the ``groups``, and learns to move the mean and to scale the covariance."""

    def __init__(self, groups: Groups) -> None:
        super().__init__()
        variances, directions = torch.linalg.eigh(groups.mean.T.cov())
        # The mean moves along the directions in which the groups differ, each at its own pace.
        self.register_buffer("moves", (directions * variances.sqrt()).T)
        self.register_buffer("mean", groups.mean.mean(0))
        self.register_buffer("covariance", groups.covariance.mean(0))
        last = nn.Linear(WIDTH, groups.dim + 1)
        nn.init.zeros_(last.weight)
        nn.init.zeros_(last.bias)
        self.layers = nn.Sequential(nn.Linear(groups.features.shape[-1], WIDTH), nn.Tanh(), last).double()

    def forward(self, features: Tensor) -> Advice:
        shift, log_scale = self.layers(features).split(len(self.mean), -1)
        return Advice(self.mean + shift @ self.moves, self.covariance * (log_scale[..., None] / 2).exp())


def train(network: Network, groups: Groups) -> None:
    # Nine months have none to spare for validation, so training runs for a fixed, short time.
    data = TaskDataModule(groups, groups, n_support=[3, 5, 10], batch_size=8)
    chain = TestAndOptimize(method="sdp", solver="cvxpylayers")
    fit(network, data, loss="end_to_end", estimator=chain, max_epochs=10, learning_rate=0.03, limit_val_batches=0)


def held_out_advice(groups: Groups) -> dict[str, Advice]:
    """For each group, from a network before and after its training on other months."""
    before, after = (Advice(torch.empty_like(groups.mean), torch.empty_like(groups.covariance)) for _ in range(2))
    for fold, test in enumerate(groups.folds(FOLDS), 1):
        print(f"Training network {fold} of {FOLDS} through the SDP and the LASSO", flush=True)
        others = groups.select(~test)
        network = Network(others)
        before.mean[test], before.covariance[test] = (x.detach() for x in network(groups.features[test]))
        train(network, others)
        after.mean[test], after.covariance[test] = (x.detach() for x in network(groups.features[test]))
    return {"untrained network (pooled advice)": before, "trained network": after}


def saving(needed: float, low: float, high: float) -> str:
    if low <= REFERENCE <= high:
        return "no clear difference"
    return f"saves {REFERENCE - needed:.1f}" if needed < REFERENCE else f"costs {needed - REFERENCE:.1f} more"


def plot(curves: dict[str, dict[str, Curves]]) -> Figure:
    figure = Figure((10, 4), layout="constrained")
    for axes, (score, own) in zip(figure.subplots(1, len(curves)), curves.items(), strict=True):
        for name, curve in own.items():
            axes.plot(SIZES, [error.value for error in curve.error()], "o-", label=name)
        plain = [error.value for error in curve.error(advised=False)]
        axes.plot(SIZES[1:], plain[1:], "k.--", label="no advice")
        level = plain[SIZES.index(REFERENCE)]
        axes.axhline(level, color="grey", linestyle=":", label=f"as good as {REFERENCE} days without advice")
        # Larger errors would flatten the rest.
        least = axes.dataLim.ymin
        axes.set_ylim(least - (level - least) / 4, least + 5 * (level - least))
        axes.set(title=f"To {GOALS[score]}", xlabel="days measured", ylabel=curve.metric, xticks=SIZES)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure


def main(folder: Path) -> None:
    torch.manual_seed(0)
    table = nyc_temperature().groups
    groups = Groups(table.rows[:, HOURS], table.sizes, table.features, table.units)
    advice = held_out_advice(groups)
    # The native solver gives the same answers as cvxpylayers, far sooner.
    chain = TestAndOptimize(method="sdp")
    curves = {}
    for score, goal in GOALS.items():
        curves[score] = {name: evaluate(x, groups, SIZES, estimator=chain, score=score) for name, x in advice.items()}
        print(f"\nTo {goal} as well as with {REFERENCE} days and no advice (95% intervals):")
        for name, curve in curves[score].items():
            needed, low, high = curve.samples_to_match(REFERENCE)
            print(f"  {name} needs {needed:.1f} [{low:.1f}, {high:.1f}] days: {saving(needed, low, high)}")
    folder.mkdir(parents=True, exist_ok=True)
    plot(curves).savefig(folder / "whole_chain.png", dpi=110)
    print(f"\nThe plot is {folder / 'whole_chain.png'}")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "out"))
