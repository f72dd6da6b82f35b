import csv
import dataclasses
import json
import re

import numpy as np
import pandas as pd
import pytest
import torch

from torch_gaussadv import Advice
from torch_gaussadv.errors import GaussAdvWarning
from torch_gaussadv.tables import ReadOptions
from torch_gaussadv.training import Model, compare, evaluate, load_groups, load_study
from torch_gaussadv.training.evaluation.evaluator import Evaluator
from torch_gaussadv.training.evaluation.sources import read_source
from torch_gaussadv.training.study import table_run

STUDY = ("study", "--table", "rows.csv", "--group", "site", "--out", "out")
ODD = "=<b>$x^$"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch, brief_fitting):
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(0)
    means = pd.DataFrame({"site": [f"s{i}" for i in range(16)], "x": random.normal(size=16)})
    means = means.assign(week=np.arange(16) // 2, a=3 * means.x, b=-2 * means.x)
    rows = means.loc[means.index.repeat(16)].reset_index(drop=True)
    rows[["a", "b"]] += random.normal(size=(len(rows), 2))
    rows.loc[::9, "a"] = np.nan
    rows.sample(frac=1, random_state=0).to_csv("rows.csv", index=False)
    means[["b", "site", "a"]][::-1].to_csv("good.csv", index=False)
    means.assign(a=3 * random.normal(size=16), b=3 * random.normal(size=16))[1:].to_csv(f"{ODD}.csv", index=False)
    means[["site", "a"]].to_csv("narrow.csv", index=False)
    pd.concat([means, means[:1]]).to_csv("twice.csv", index=False)
    means.assign(site=means.site + "z").to_csv("other.csv", index=False)


def test_advice_files_are_matched_by_name_and_ranked(gaussadv, tmp_path):
    status, out, error = gaussadv(*STUDY, "--keep-missing", "--advice", "good.csv", f"{ODD}.csv", "--holdout", "0.5")
    assert status == 0, error
    results = load_study("out/results.json")
    sources = {source["name"]: source for source in results["sources"]}
    assert list(sources) == ["good", ODD, "pooled advice"] and results["config"]["columns"] == ["a", "b"]
    assert sources["good"]["advice_error"][0] < 0.4 and sources[ODD]["advice_error"][0] > 2
    assert sources["good"]["rows_needed"][0] < sources[ODD]["rows_needed"][0] / 2
    assert "Advice stops paying" in out
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;$x^$" in page and "<b>$" not in page and not re.search(r"https?:|<script|<link", page)
    rows = list(csv.DictReader((tmp_path / "out/results.csv").read_text(encoding="utf-8").splitlines()))
    assert rows[1]["name"] == f"'{ODD}" and float(rows[0]["rows_needed"]) == sources["good"]["rows_needed"][0]


def test_a_model_is_tested_only_on_groups_that_it_has_not_seen(gaussadv, tmp_path):
    flags = ("--keep-missing", "--features", "x", "--epochs", 2)
    training = ("--group", "site", "--holdout", "week=0,1", "--predictor", "linear", "--out", "a.model")
    assert gaussadv("train", "rows.csv", *flags, *training)[0] == 0
    sources = ("--model", "a.model", "--advice", f"{ODD}.csv", "--columns", "b", "a")
    status, _, error = gaussadv(*STUDY, *flags, *sources, "--holdout", "week", "--reference", 7)
    assert status == 0, error
    results = json.loads((tmp_path / "out/results.json").read_text(encoding="utf-8"))
    assert sorted(results["left_out"]["'a' was trained on"]) == sorted(f"s{i}" for i in range(4, 16))
    assert results["left_out"][f"{ODD!r} lacks advice for"] == ["s0"] and "was trained on 12" in error
    assert results["test_groups"] == 3 and results["reference_rows"] == 7
    errors = {source["name"]: source["advice_error"][0] for source in results["sources"]}
    assert max(errors["a"], errors["trained on 100%"]) < errors["pooled advice"] and "trained on 50%" in errors


def test_one_model_gets_one_figure(gaussadv):
    # The test groups have a kind that training never saw, so only the model's own encoder fits them.
    pd.read_csv("rows.csv").assign(kind=lambda rows: "k" + (rows.week // 3).astype(str)).to_csv("rows.csv", index=False)
    common = ("--keep-missing", "--holdout", "week=6,7", "--seed", 3)
    training = ("--group", "site", "--features", "x", "kind", "--predictor", "linear", "--epochs", 1, "--out", "m")
    trained = json.loads(gaussadv("train", "rows.csv", *training, *common, "--json")[1])
    assert gaussadv(*STUDY, *common, "--model", "m", "--advice", "good.csv")[0] == 0
    studied = load_study("out/results.json")
    table = load_groups("rows.csv", ["site"], ["x", "kind"], holdout="week", options=ReadOptions(keep_missing=True))
    test = torch.tensor([name in "67" for name in table.unit_names])[table.groups.units]
    model = Model.load("m")
    with pytest.warns(GaussAdvWarning, match="never saw"):
        compared = compare(table, {"m": model}, test=test, seed=3).to_json()
        groups = dataclasses.replace(table.groups, features=model.encoder.encode(table.features)).select(test)
    assert (trained["score"], trained["reference_samples"]) == (studied["score"], studied["reference_rows"])
    for name, ours, theirs in zip(
        ("learned advice", "pooled advice"), studied["sources"][1:], compared["sources"], strict=True
    ):
        for score, figures in ours["scores"].items():
            assert figures["curves"] == theirs["scores"][score]["curves"]
            assert (
                figures["rows_needed"] == theirs["scores"][score]["rows_needed"] == trained[name][score]["rows_needed"]
            )
    curves = evaluate(model.predictor, groups, studied["sizes"], seed=3).to_json()
    assert curves == {key: trained["learned advice"][key] for key in curves}


def test_an_interrupted_study_resumes_and_redoes_only_what_changed(gaussadv, tmp_path, monkeypatch):
    rows = pd.read_csv("rows.csv").dropna().groupby("site").head(5).assign(b=lambda rows: 2 * rows.a)
    rows.to_csv("rows.csv", index=False)
    monkeypatch.setattr(table_run, "write_report", lambda *_: None)
    calls, advised = [], Evaluator.advised

    def counted(*arguments):
        if len(calls) == allowed:
            raise KeyboardInterrupt
        calls.append(1)
        return advised(*arguments)

    def study(*flags):
        calls.clear()
        return gaussadv(*STUDY, "--advice", "good.csv", "--holdout", 0.25, *flags)[0], len(calls)

    monkeypatch.setattr(Evaluator, "advised", counted)
    allowed = 1
    assert study() == (130, 1) and not (tmp_path / "out/results.json").exists()
    allowed = None
    assert study() == (0, 1) and study("--out", "whole") == (0, 2)
    assert (tmp_path / "out/results.json").read_text(encoding="utf-8") == (tmp_path / "whole/results.json").read_text(
        encoding="utf-8"
    )
    pd.read_csv("good.csv").assign(a=0.0).to_csv("good.csv", index=False)
    assert study() == (0, 1)
    allowed = 0
    assert study() == (0, 0) and study("--seed", 1) == (130, 0)
    rows.assign(a=rows.a + 1e-9).to_csv("changed.csv", index=False)
    assert study("--table", "changed.csv") == (130, 0)
    for path in tmp_path.glob("out/steps/*"):
        path.write_bytes(path.read_bytes()[:-9])
    assert study() == (130, 0)


def test_a_singular_baseline_is_not_compared_with_in_any_output(gaussadv, tmp_path):
    pd.read_csv("rows.csv").assign(b=lambda rows: rows.a).to_csv("rows.csv", index=False)
    status, out, _ = gaussadv(*STUDY, "--drop-missing", "--holdout", 0.25, "--score", "likelihood")
    (source,) = load_study("out/results.json")["sources"]
    assert status == 0 and source["rows_needed"] == source["share_saved"] == [None] * 3
    assert source["verdict"] == "cannot be compared" and source["scores"]["mean"]["rows_needed"][0] is not None
    for text in (
        out,
        *((tmp_path / "out" / name).read_text(encoding="utf-8") for name in ("results.csv", "report.html")),
    ):
        assert "cannot be compared" in text and "follows from the other columns" in text and "100% saved" not in text


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--advice narrow.csv", "no advice on the column(s) 'b'"),
        ("--advice twice.csv", "has advice already"),
        ("--advice other.csv", "none of the table's groups"),
        ("--advice good.csv good.csv", "twice"),
        ("--reference 99", "reference"),
        ("--n-seeds 2", "--n-seeds is for the synthetic study"),
    ],
)
def test_bad_input_is_named(flags, message, gaussadv):
    status, _, error = gaussadv(*STUDY, "--drop-missing", *flags.split())
    assert status == 1 and message in error


def test_table_flags_need_a_table(gaussadv):
    assert "only goes with --table" in gaussadv("study", "--advice", "good.csv", "--out", "out")[2]


def test_compare_matches_predictions_to_groups_by_name():
    table = load_groups("rows.csv", ["site"], columns=["a", "b"], options=ReadOptions(keep_missing=True))
    good = pd.read_csv("good.csv")
    indexed = good.set_index("site")
    for source in ("good.csv", good, indexed.sort_values("a"), Advice(indexed)):
        mean = read_source("mine", table, source, seed=0).raw.mean
        np.testing.assert_allclose(mean, indexed.loc[table.names, ["a", "b"]])
