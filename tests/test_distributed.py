"""Two gloo processes on loopback against one."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from distributed_worker import Estimating, gradient, train_and_reduce
from torch.testing import assert_close

from torch_gaussadv.training import AdviceModule, load_study

LOOPBACK = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


def python(*arguments):
    result = subprocess.run(
        [sys.executable, *map(str, arguments)],
        env=os.environ | LOOPBACK,
        capture_output=True,
        encoding="utf-8",
        timeout=300,
    )
    assert result.returncode == 0, result.stderr


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    python(Path(__file__).with_name("distributed_worker.py"), folder)
    return [torch.load(folder / f"{rank}.pt") for rank in (0, 1)]


def test_ddp_training_and_the_reduction_of_moments(ranks):
    alone = train_and_reduce(1)
    assert min(alone["history"]) < alone["history"][0]
    for result in ranks:
        assert_close(result["trained"], alone, atol=1e-5, rtol=1e-5)


def test_ddp_with_a_static_graph_averages_the_gradients_through_an_estimate(ranks):
    for result in ranks:
        assert_close(result["gradient"], (gradient(Estimating(), 0) + gradient(Estimating(), 1)) / 2)


def test_spawned_and_forked_training_hands_back_its_results(tmp_path):
    python(Path(__file__).with_name("spawning_worker.py"), tmp_path)
    results = torch.load(tmp_path / "results.pt")
    alone = results["fit"].pop("auto")
    assert alone["history"][0] > min(alone["history"]) < alone["history"][-1]
    for strategy, result in results["fit"].items():
        assert_close(result, alone, atol=1e-5, rtol=1e-5)
        best = AdviceModule.load_from_checkpoint(tmp_path / strategy / "best.ckpt")
        assert_close(best.predictor.state_dict(), result["weights"], atol=0, rtol=0)
    assert_close(results["cross_fit"]["ddp_fork"], results["cross_fit"]["auto"], atol=1e-5, rtol=1e-5)
    assert results["workers_after_interrupt"] == 0


def test_the_study_shards_over_fabric(tmp_path, gaussadv):
    flags = (
        "study --kinds mean --sweeps dense capacity --levels dense=0.1 capacity=4 --mean-dim 20 --n-tasks 4 --epochs 2"
    )
    status, _, error = gaussadv(*flags.split(), "--processes", 1, "--out", tmp_path / "1")
    assert status == 0, error
    python("-m", "torch_gaussadv.analysis.cli", *flags.split(), "--processes", 2, "--out", tmp_path / "2")
    assert load_study(tmp_path / "2/results.json") == load_study(tmp_path / "1/results.json")
