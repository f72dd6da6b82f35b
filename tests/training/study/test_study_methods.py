"""A curve for each method: ``--method``, ``--solver`` and ``run_study(estimator=)``."""

import csv
import dataclasses
import json

import pandas as pd
import pytest
import torch
from helpers import small_groups
from torch import nn

from torch_gaussadv import TestAndOptimize, TestAndOptimizeCovariance, TestAndOptimizeMean, paper
from torch_gaussadv.projections import sdp
from torch_gaussadv.training import StudyConfig, load_study, run_study
from torch_gaussadv.training.reports import pages
from torch_gaussadv.training.study import run as study
from torch_gaussadv.training.study import sweeps

SMALL = StudyConfig(sweeps=["sparse"], levels={"sparse": [2]}, mean_dim=50, covariance_dim=3, n_tasks=4, n_seeds=1)
FLAGS = "--sweeps sparse --levels sparse=0.3,2 --mean-dim 50 --covariance-dim 3 --n-tasks 2 --n-seeds 1"


@pytest.fixture
def figures(monkeypatch):
    """Those that were to be rendered."""
    drawn = []
    monkeypatch.setattr(pages, "render", lambda figure: drawn.append(figure) or b"")
    return drawn


def legends(figures):
    return [[text.get_text() for text in legend.texts] for figure in figures for legend in figure.legends]


def test_each_kind_gets_a_curve_for_each_of_its_methods(gaussadv, tmp_path, figures, monkeypatch):
    solved, solve = [], sdp.solve_with_cvxpylayers
    monkeypatch.setattr(sdp, "solve_with_cvxpylayers", lambda *x: solved.append(1) or solve(*x))
    methods = "--method", "lasso", "sdp", "blend", "--solver", "cvxpylayers", "--kinds", "mean", "covariance"
    status, out, _ = gaussadv("study", *FLAGS.split(), *methods, "--out", tmp_path)
    assert status == 0 and solved and "mean, d = 50, by the LASSO" in out and "covariance, d = 3, by the SDP" in out
    points = load_study(tmp_path / "results.json")["points"]
    pairs = [("mean", "lasso"), ("mean", "blend"), ("covariance", "sdp"), ("covariance", "blend")]
    assert [(point["kind"], point["method"]) for point in points[::2]] == pairs
    lasso, blend = points[1], points[3]
    assert lasso["curves"]["advice_free"] == blend["curves"]["advice_free"] and lasso["l2_error"] == blend["l2_error"]
    assert blend["needed"][0] < lasso["needed"][0] < lasso["advice_free_needed"][0] / 2
    rows = csv.DictReader((tmp_path / "results.csv").read_text(encoding="utf-8").splitlines())
    assert [row["method"] for row in rows] == [point["method"] for point in points]
    for name in ("the LASSO", "the SDP"):
        assert [name, "the blend", "without advice"] in legends(figures)
    assert {"mean_methods.png", "covariance_methods.png", "mean.png", "mean_blend.png"} <= {
        x.name for x in tmp_path.iterdir()
    }


def test_a_method_is_added_to_a_study_without_running_the_others_again(tmp_path, figures, monkeypatch):
    config = dataclasses.replace(SMALL, kinds=["joint"])
    (blend,) = run_study(config, tmp_path, progress=False)["points"]
    ran, run_job = [], study.run_job
    monkeypatch.setattr(study, "run_job", lambda *x: ran.append(x[1].method) or run_job(*x))
    both = dataclasses.replace(config, methods=["blend", "lasso", "sdp"])
    points = run_study(both, tmp_path, progress=False)["points"]
    assert ran == ["sdp"] and points[0] == blend and points[1]["curves"] != blend["curves"]
    assert run_study(SMALL, tmp_path, estimator=TestAndOptimize(method="sdp"), progress=False)["points"] == points[1:]
    assert ran == ["sdp"]
    with pytest.raises(ValueError, match="another estimator"):
        run_study(dataclasses.replace(both, solver="cvxpylayers"), tmp_path)
    with pytest.raises(ValueError, match="another estimator"):
        run_study(SMALL, tmp_path, estimator=TestAndOptimize(method="sdp", floor=0.5))


def test_predictors_are_trained_and_judged_through_the_given_estimator(tmp_path, figures, monkeypatch):
    used, fit = [], sweeps.fit
    monkeypatch.setattr(sweeps, "fit", lambda *x, **options: used.append(options["estimator"]) or fit(*x, **options))
    config = dataclasses.replace(SMALL, sweeps=["train_size"], levels={"train_size": [8]}, epochs=1, epsilon=0.2)
    stubborn = TestAndOptimizeMean(method="lasso", radius=0)
    results = run_study(config, tmp_path, estimator=stubborn, progress=False)
    assert [(x.radius, x.epsilon) for x in used] == [(0, 0.2)] and stubborn.epsilon == 0.1
    errors = [error[0] for error in results["points"][0]["curves"]["advised"]]
    assert errors == pytest.approx([errors[0]] * len(errors))
    assert (results["config"]["kinds"], results["config"]["estimator"]) == (["mean"], "method=lasso, radius=0")


def test_a_method_that_never_reaches_the_target_is_still_drawn(tmp_path):
    config = dataclasses.replace(SMALL, levels={"sparse": [1, 2]}, mean_dim=5)
    results = run_study(config, tmp_path, estimator=TestAndOptimizeMean(method="lasso", radius=0.1), progress=False)
    assert [x["needed"][0] for x in results["points"]] == [None, None] and (tmp_path / "mean_methods.png").exists()


def test_the_papers_curve_lies_at_its_own_count(tmp_path, figures):
    config = dataclasses.replace(SMALL, kinds=["mean"], levels={"sparse": [0, 2]}, methods=["paper"])
    count = paper.mean_samples(50, 0.1, 0.05)
    for point in run_study(config, tmp_path, progress=False)["points"]:
        assert count.testing <= point["certified"][0] <= count.most
        assert point["needed"][0] == pytest.approx(point["certified"][0], rel=0.02)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--method lasso --kinds covariance", "'lasso' is for the kinds mean and joint"),
        ("--method sdp --kinds mean joint", "none of the methods is for the kind 'mean'"),
        ("--solver cvxpylayers", "add the method 'sdp'"),
        ("--method sdp --solver cvxpylayers --covariance-dim 101", "limited to d ≤ 100"),
        ("--method paper --covariance-dim 3 --n-tasks 4", "past the limit"),
        ("--method blend paper", f"{paper.covariance_samples(20, 0.1, 0.05).most:,}"),
    ],
)
def test_what_cannot_run_is_refused_before_any_job(flags, message, gaussadv, tmp_path):
    status, _, error = gaussadv("study", *flags.split(), "--out", tmp_path)
    assert status != 0 and message in error and not any(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("settings", "estimator", "message"),
    [
        ({"kinds": ["mean"]}, TestAndOptimizeCovariance(), "for the kind 'covariance'"),
        ({"methods": ["blend", "sdp"]}, TestAndOptimize(), "either an estimator"),
        ({}, TestAndOptimize(method="sdp", floor=nn.Parameter(torch.ones(()))), "cannot learn the estimator's floor"),
        ({}, TestAndOptimize(epsilon=0.3), "epsilon is not the study's"),
    ],
)
def test_an_estimator_must_agree_with_the_config(settings, estimator, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        run_study(dataclasses.replace(SMALL, **settings), tmp_path, estimator=estimator)


def test_of_all_kinds_those_without_a_method_are_dropped():
    assert StudyConfig(methods=["sdp"]).kinds == ["covariance", "joint"]


def test_a_study_on_a_table_has_each_methods_comparison(gaussadv, tmp_path, figures, brief_fitting):
    groups = small_groups(8)
    pd.DataFrame(groups.rows.numpy(), columns=list("abcd")).assign(g=groups.owner.numpy()).to_csv(
        tmp_path / "t.csv", index=False
    )
    pd.DataFrame(groups.mean.numpy() + 0.2, columns=list("abcd")).to_csv(tmp_path / "own.csv", index_label="g")
    flags = (
        "study",
        tmp_path / "t.csv",
        "--group=g",
        "--holdout=0.5",
        "--advice",
        tmp_path / "own.csv",
        "--out",
        tmp_path,
    )
    assert gaussadv(*flags)[0] == 0
    alone = load_study(tmp_path / "results.json")
    status, out, _ = gaussadv(*flags, "--method", "blend", "lasso", "sdp")
    results = json.loads((tmp_path / "results.json").read_text(encoding="utf-8"))
    (other,) = results["other_methods"]
    assert status == 0 and "By the SDP and the LASSO" in out and results["sources"] == alone["sources"]
    assert other["method"] == "sdp" and other["sources"] != alone["sources"]
    assert any({"the blend", "the SDP and the LASSO", "without advice"} <= set(x) for x in legends(figures))
    assert pd.read_csv(tmp_path / "results.csv").method.tolist() == ["blend", "blend", "sdp", "sdp"]
    status, _, error = gaussadv(*flags, "--method", "paper")
    assert status != 0 and f"{paper.covariance_samples(4, 0.1, 0.05).most:,}" in error
