import json
import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import ROOT

from torch_gaussadv import Advice, TestAndOptimize
from torch_gaussadv.analysis.cli import main
from torch_gaussadv.training import Model


def frame(n, seed, shift=0.0):
    return pd.DataFrame(
        np.random.default_rng(seed).normal(size=(n, 3)) * [1, 10, 1e-3] + [shift, 100, 5],
        columns=["a", "=1+1", "<b>$_$"],
    )


@pytest.fixture(autouse=True)
def tables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame(400, 0).to_csv("old.csv", index=False)
    frame(20, 1, shift=2.0).to_csv("new.csv", index=False)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("model")
    groups = [
        frame(25 + g, g, shift=g + 5 * (g % 2)).assign(batch=g, dose=g, line="xy"[g % 2], week=g // 2)
        for g in range(16)
    ]
    pd.concat(groups).to_parquet(folder / "t.parquet")
    flags = [
        "--group",
        "batch",
        "--features",
        "dose,line",
        "--holdout",
        "week=2,5",
        "--predictor",
        "linear",
        "--epochs",
        "40",
    ]
    assert main(["train", str(folder / "t.parquet"), *flags, "--out", str(folder / "m")]) == 0
    return folder / "m"


@pytest.fixture
def estimate(gaussadv):
    def run(*arguments):
        status, out, err = gaussadv("estimate", *arguments, "--json")
        assert status == 0, err
        return json.loads(out) | {"stderr": err}

    return run


def test_the_summary_and_the_plot(gaussadv):
    status, out, _ = gaussadv("estimate", "new.csv", "--history", "old.csv", "--plot", "p.svg", "--epsilon", "0.1")
    assert (
        status == 0
        and "Most wrong  a (mean +" in out
        and "nats per row" in out
        and "more rows" in out
        and "total variation ≤" in out
    )
    assert "<b>" not in Path("p.svg").read_text(encoding="utf-8")


def test_an_estimate_serves_as_advice_with_columns_matched_by_name(estimate):
    first = estimate("new.csv", "--history", "old.csv", "--out", "e.json")
    rows = frame(9, 2)
    rows.iloc[:, ::-1].rename(columns=str.upper).to_parquet("next.parquet")
    second = estimate("next.parquet", "--advice", "e.json")
    expected = TestAndOptimize()(rows.to_numpy(), Advice(first["mean"], first["covariance"]))
    assert second["columns"] == [name.upper() for name in rows.columns[::-1]] and second["n_samples"] == 9
    np.testing.assert_allclose(second["mean"][::-1], expected.mean, rtol=1e-9)
    np.testing.assert_allclose(np.flip(second["covariance"]), expected.covariance, rtol=1e-6)
    assert second["tv_bound"] == pytest.approx(float(expected.tv_bound)) and second["outcome"] == "refined"


def test_unnamed_columns_are_matched_by_position(estimate):
    np.save("new.npy", frame(20, 1, shift=2.0).to_numpy())
    result = estimate("new.npy", "--history", "old.csv")
    assert result["mean"] == estimate("new.csv", "--history", "old.csv")["mean"] and "by position" in result["stderr"]


def test_advice_that_has_seen_the_samples_certifies_nothing(estimate):
    assert estimate("new.csv", "--history", "old.csv", "--out", "e.json")["tv_bound"] < 1
    pd.concat([frame(20, 1, shift=2.0), frame(50, 3)]).to_csv("both.csv", index=False)
    for arguments in (("both.csv", "--advice", "e.json"), ("new.csv", "--history", "both.csv")):
        result = estimate(*arguments)
        assert result["tv_bound"] == 1 and "same rows" in result["stderr"]


def test_the_rows_promised_do_certify_and_never_exceed_the_advice_free_count(estimate):
    poor = estimate("old.csv", "--history", "new.csv", "--epsilon", "0.05")
    assert 0 < poor["more_samples"] <= poor["more_samples_without_advice"]
    rng = np.random.default_rng(0)
    np.save("history.npy", rng.normal(size=(100_000, 20)))
    np.save("first.npy", rng.normal(size=(2000, 20)))
    good = estimate("first.npy", "--history", "history.npy")
    assert good["more_samples"] < good["more_samples_without_advice"]
    np.save("more.npy", rng.normal(size=(int(1.3 * (2000 + good["more_samples"])), 20)))
    result = estimate("more.npy", "--history", "history.npy")
    assert result["tv_bound"] <= 0.1 and result["more_samples"] == 0


def test_broken_assumptions_stand_beside_the_bound(gaussadv):
    (frame(300, 2) ** 5).cumsum().diff(3).dropna().to_csv("bad.csv", index=False)
    out = gaussadv("estimate", "bad.csv", "--history", "old.csv", "--epsilon", "0.1")[1].partition("Bound")[2]
    assert "heavy tails" in out and "serially correlated" in out and "none" in out


def test_a_trained_model_advises_from_flags_or_columns(model, estimate):
    loaded = Model.load(model)
    assert loaded.columns == list(frame(1, 0).columns) and loaded.report["test_groups"] == 4
    assert loaded.report["learned advice"]["advised"][0][0] < loaded.report["pooled advice"]["advised"][0][0]
    assert loaded.advise({"dose": 5, "line": "y"}).mean[0] == pytest.approx(10, abs=1)
    frame(20, 1, shift=2.0).assign(dose=2, LINE="x").to_csv("with.csv", index=False)
    by_flags = estimate("new.csv", "--model", model, "--features", "dose=2", "line=x")
    assert by_flags["mean"] == estimate("with.csv", "--model", model)["mean"]
    assert "never saw line = 'z'" in estimate("with.csv", "--model", model, "--features", "line=z")["stderr"]


def test_train_reports_the_samples_saved(model, gaussadv, brief_fitting):
    flags = "--group batch --features dose --categorical line --exclude week --epochs 1 --covariance diagonal"
    status, out, _ = gaussadv("train", model.with_name("t.parquet"), *flags.split(), "--refit", "--out", "m")
    assert (
        status == 0
        and "saved" in out
        and "pooled advice" in out
        and Model.load("m").encoder.categories["line"] == ["x", "y"]
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("estimate", "SAMPLES"),
        ("estimate absent.csv --history old.csv", "absent.csv: No such file"),
        ("estimate new.csv --history old.csv --epsilon 2", "epsilon"),
        ("estimate new.csv --history old.csv --out new.csv", "is an input"),
        ("estimate new.csv --history old.csv --out new.csv/x", "cannot write"),
        ("estimate new.csv --history old.csv --plot p.txt", "--plot"),
        ("estimate new.csv --history old.csv --columns q", "no column 'q'"),
        ("estimate new.csv --advice old.csv", "as the history"),
        ("estimate new.csv --advice old.csv --out old.csv", "is an input"),
        ("estimate new.csv --model old.csv", "not a torch_gaussadv model"),
        ("estimate new.csv --model MODEL", "needs the feature"),
        ("estimate new.csv --model MODEL --features dose=much line=x", "must be a number"),
        ("train new.csv --group a --features a --out m", "2 rows or more"),
        ("train new.csv --group a --features a --out m --device tpu", "not available"),
        ("plan --dim 0", "dimensions from 1"),
        ("study --out s --sweeps size", "sweep"),
    ],
)
def test_errors_are_one_line(arguments, message, model, gaussadv):
    status, out, err = gaussadv(*(model if word == "MODEL" else word for word in arguments.split()))
    assert status != 0 and out == "" and err.count("\n") == 1 and message in err


def test_plan(gaussadv):
    result = json.loads(gaussadv("plan", "--dim", 500, "--json")[1])
    assert result["advice_free"] == 8758 and result["default"] < 0.25 * 8758 and result["paper"] > 50 * 8758


@pytest.mark.skipif(sys.platform != "linux", reason="sets Linux resource limits")
def test_oversized_input_is_refused_under_a_cap_on_memory_and_time():
    with open("huge.csv", "wb") as file:
        file.truncate(50 * 2**30)
    np.lib.format.open_memmap("long.npy", "w+", np.int8, (10**8, 2))
    np.save("wide.npy", np.zeros((2, 9000)))
    Path("wide.csv").write_text("1," * 10**6, encoding="utf-8")
    Path("cells.csv").write_text("1,1,1,1\n" * 13_000_000, encoding="utf-8")
    program = """
import resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (2 * 2**30, 2 * 2**30))
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
from torch_gaussadv.analysis.cli import main
print([main(["estimate", name, "--history", name]) for name in sys.argv[1:]])
"""
    names = ["huge.csv", "long.npy", "wide.npy", "wide.csv", "cells.csv"]
    result = subprocess.run([sys.executable, "-c", program, *names], capture_output=True, encoding="utf-8")
    assert result.stdout == "[1, 1, 1, 1, 1]\n" and result.stderr.count("past the limit") == 5, result.stderr


def test_lightning_configs_train_and_leave_a_checkpoint(gaussadv, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["gaussadv", "lightning", "fit"])
    config = ROOT / "examples/lightning.yaml"
    # LightningCLI seeds torch, and its workers through the environment.
    with torch.random.fork_rng(), mock.patch.dict(os.environ):
        status, _, error = gaussadv("lightning", "fit", "--config", config, "--trainer.max_epochs", 2)
    assert status == 0, error
    (checkpoint,) = Path("out").rglob("best.ckpt")
    assert torch.load(checkpoint, weights_only=True)["state_dict"]["predictor.output.weight"].any()


@pytest.mark.parametrize("shared", [1, 45])
def test_a_partial_overlap_is_recognised_from_every_source(shared, estimate, model):
    series = frame(200, 7)
    series[:50].to_csv("first.csv", index=False)
    series[100:150].to_csv("apart.csv", index=False)
    series[50 - shared : 100 - shared][::-1].iloc[:, ::-1].to_csv("window.csv", index=False)
    estimate("first.csv", "--history", "old.csv", "--out", "1.json")
    assert estimate("apart.csv", "--advice", "1.json", "--out", "2.json")["tv_bound"] < 1
    pd.concat([frame(25, 0)[:shared], series]).to_csv("trained.csv", index=False)
    for arguments in (
        ("window.csv", "--history", "first.csv"),
        ("window.csv", "--advice", "1.json", "--exclude", "a"),
        ("window.csv", "--advice", "2.json"),
        ("trained.csv", "--model", model, "--features", "dose=0", "line=x"),
    ):
        result = estimate(*arguments)
        assert result["tv_bound"] == result["advice_tv_bound"] == 1 and "same rows" in result["stderr"], arguments


def test_rounded_rows_that_coincide_are_no_overlap(estimate):
    for name, seed in (("a.csv", 0), ("b.csv", 1)):
        frame(300, seed)[["a"]].round(1).to_csv(name, index=False)
    assert estimate("a.csv", "--history", "b.csv")["tv_bound"] < 1
