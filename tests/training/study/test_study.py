import csv
import dataclasses
import json
import re
import subprocess
import sys
import time

import pytest
import torch

from torch_gaussadv import Advice
from torch_gaussadv.tables.spreadsheets import write_csv
from torch_gaussadv.training import StudyConfig, SyntheticFamily, load_study, run_study
from torch_gaussadv.training.reports import pages
from torch_gaussadv.training.study import run as study

SMALL = StudyConfig(
    kinds=["mean"],
    sweeps=["sparse", "dense"],
    levels={"sparse": [0, 2], "dense": [0, 2]},
    mean_dim=200,
    n_tasks=6,
    n_seeds=2,
)


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr(pages, "render", lambda _: b"")


def test_every_sweep_and_kind_runs_and_better_advice_needs_fewer_samples(tmp_path):
    levels = {"train_size": [2, 200], "checkpoint": [0, 6], "capacity": [0, 16], "shift": [0, 3]}
    levels |= dict.fromkeys(("sparse", "dense", "low_rank", "adversarial"), [0.05, 1])
    config = StudyConfig(
        levels=levels, mean_dim=20, covariance_dim=3, n_tasks=8, n_seeds=1, n_train=200, epochs=6, epsilon=0.2
    )
    points = run_study(config, tmp_path, progress=False)["points"]
    assert len(points) == 3 * 8 * 2
    for first, second in zip(points[::2], points[1::2], strict=True):
        worse, better = (
            (first, second) if first["sweep"] in ("train_size", "checkpoint", "capacity") else (second, first)
        )
        assert better["l2_error"][0] < worse["l2_error"][0]
        assert better["paper_lower_shape"] <= worse["paper_lower_shape"] <= worse["advice_free_certified"]
        assert worse["certified"][0] <= 1.03 * worse["advice_free_certified"]
        if first["kind"] == "mean":
            assert better["needed"][0] < worse["needed"][0]
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count("data:image/png") == 6 and not re.search(r"https?:|<script|<link", page)
    rows = list(csv.DictReader((tmp_path / "results.csv").read_text(encoding="utf-8").splitlines()))
    assert [float(row["certified"]) for row in rows] == [point["certified"][0] for point in points]
    assert load_study(tmp_path / "results.json")["points"] == points


def test_the_same_seed_gives_the_same_result_and_nothing_is_run_twice(tmp_path, monkeypatch, no_plots):
    first = run_study(SMALL, tmp_path / "a", progress=False)
    assert run_study(dataclasses.replace(SMALL, seed=1), tmp_path / "b", progress=False)["points"] != first["points"]
    assert (
        run_study(dataclasses.replace(SMALL, sweeps=["dense"]), tmp_path / "c", progress=False)["points"]
        == first["points"][2:]
    )
    monkeypatch.setattr(study, "run_job", lambda *_: pytest.fail("ran again"))
    assert run_study(SMALL, tmp_path / "a", progress=False) == first
    with pytest.raises(ValueError, match="another epsilon"):
        run_study(dataclasses.replace(SMALL, epsilon=0.2), tmp_path / "a")


def test_a_killed_study_resumes_to_the_same_result(tmp_path, gaussadv, no_plots):
    flags = ["study", "--kinds", "mean", "--sweeps", "dense", "--n-seeds", "4", "--n-tasks", "20", "--out"]
    with subprocess.Popen(
        [sys.executable, "-m", "torch_gaussadv.analysis.cli", *flags, tmp_path / "a"], stderr=subprocess.DEVNULL
    ) as process:
        while process.poll() is None and not list(tmp_path.glob("a/jobs/*.json")):
            time.sleep(0.01)
        process.kill()
    assert list(tmp_path.glob("a/jobs/*.json")) and not (tmp_path / "a/results.json").exists()
    assert gaussadv(*flags, tmp_path / "a")[0] == gaussadv(*flags, tmp_path / "b")[0] == 0
    assert (tmp_path / "a/results.json").read_text(encoding="utf-8") == (tmp_path / "b/results.json").read_text(
        encoding="utf-8"
    )


def test_flags_override_yaml_and_the_hard_families_run(tmp_path, gaussadv, no_plots):
    (tmp_path / "c.yaml").write_text(
        "family: hard\nkinds: [mean, covariance]\nsweeps: [capacity]\nn_tasks: 99\ncovariance_dim: "
        "10\nepochs: 1\ndelta: 1e-2\n",
        encoding="utf-8",
    )
    status, out, _ = gaussadv(
        "study",
        "--config",
        tmp_path / "c.yaml",
        "--n-tasks",
        4,
        "--n-seeds",
        1,
        "--levels",
        "capacity=0",
        "--out",
        tmp_path,
    )
    results = json.loads((tmp_path / "results.json").read_text(encoding="utf-8"))
    assert status == 0 and "without advice" in out and results["config"]["n_tasks"] == 4
    assert all(point["certified"][0] > 0.9 * point["advice_free_certified"] for point in results["points"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("n_task: 3", "n_task"),
        ("n_tasks: many", "n_tasks"),
        ("sweeps: [size]", "sweep"),
        ("levels: {capacity: [0.5]}", "whole"),
        ("[", "YAML"),
        ("mean_dim: 10000000", "100,000"),
    ],
)
def test_a_bad_config_is_named(text, message, tmp_path):
    (tmp_path / "c.yaml").write_text(text, encoding="utf-8")
    with pytest.raises(ValueError, match=message):
        StudyConfig.from_yaml(tmp_path / "c.yaml")


class OwnPredictor(torch.nn.Linear):
    def forward(self, features):
        return Advice(super().forward(features))


def test_a_study_takes_the_users_own_predictor_and_family(tmp_path, no_plots):
    config = StudyConfig(sweeps=["checkpoint"], levels={"checkpoint": [0, 5]}, n_tasks=6, n_seeds=1, n_train=100)
    own = {"make_predictor": lambda _: OwnPredictor(2, 7), "family": SyntheticFamily(dim=7, n_features=2)}
    state = torch.random.get_rng_state()
    results = run_study(config, tmp_path / "a", progress=False, **own)
    assert torch.random.get_rng_state().equal(state)
    untrained, trained = results["points"]
    assert results["config"]["mean_dim"] == 7 and trained["l2_error"][0] < untrained["l2_error"][0]
    assert run_study(config, tmp_path / "b", progress=False, **own) == results
    with pytest.raises(ValueError, match="another make_predictor"):
        run_study(config, tmp_path / "a", family=own["family"])
    with pytest.raises(ValueError, match="another family"):
        run_study(config, tmp_path / "a", **own | {"family": SyntheticFamily(dim=7, n_features=2, seed=1)})


def test_exact_advice_needs_no_samples_and_older_jobs_join_newer_ones(tmp_path, no_plots):
    config = dataclasses.replace(SMALL, sweeps=["dense"], mean_dim=10)
    assert run_study(config, tmp_path, progress=False)["points"][0]["needed"] == [0, 0, 0]
    assert "pays at an ℓ2 error of 0, and no longer clearly at 2" in (tmp_path / "report.html").read_text(
        encoding="utf-8"
    )
    path = tmp_path / "jobs/mean-dense-1.json"
    job = json.loads(path.read_text(encoding="utf-8"))
    for level in job["levels"]:
        level["sizes"] = level["sizes"][2:]
        level |= {name: [row[2:] for row in level[name]] for name in ("advised", "advice_free")}
    path.write_text(json.dumps(job), encoding="utf-8")
    assert run_study(config, tmp_path, progress=False)["points"][0]["curves"]["sizes"][0] == 2


def test_names_stay_text_in_csv_and_html(tmp_path, no_plots):
    write_csv(tmp_path / "a.csv", [["=1+1", "@x", "-a", -1.5, "plain"]])
    assert (tmp_path / "a.csv").read_text(encoding="utf-8").strip() == "'=1+1,'@x,'-a,-1.5,plain"
    results = run_study(dataclasses.replace(SMALL, sweeps=["dense"], n_seeds=1), tmp_path, progress=False)
    results["config"]["family"] = "<b>x"
    pages.write_report(results, tmp_path)
    assert "&lt;b&gt;x" in (tmp_path / "report.html").read_text(encoding="utf-8")
