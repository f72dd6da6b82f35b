import csv
import json
import re

import numpy as np
import pandas as pd
import pytest

from torch_gaussadv.training import load_study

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
    page = (tmp_path / "out/report.html").read_text()
    assert "&lt;b&gt;$x^$" in page and "<b>$" not in page and not re.search(r"https?:|<script|<link", page)
    rows = list(csv.DictReader((tmp_path / "out/results.csv").read_text().splitlines()))
    assert rows[1]["name"] == f"'{ODD}" and float(rows[0]["rows_needed"]) == sources["good"]["rows_needed"][0]


def test_a_model_is_tested_only_on_groups_that_it_has_not_seen(gaussadv, tmp_path):
    flags = ("--keep-missing", "--features", "x", "--epochs", 2)
    training = ("--group", "site", "--holdout", "week=0,1", "--predictor", "linear", "--out", "a.model")
    assert gaussadv("train", "rows.csv", *flags, *training)[0] == 0
    sources = ("--model", "a.model", "--advice", f"{ODD}.csv", "--columns", "b", "a")
    status, _, error = gaussadv(*STUDY, *flags, *sources, "--holdout", "week", "--reference", 7)
    assert status == 0, error
    results = json.loads((tmp_path / "out/results.json").read_text())
    assert sorted(results["left_out"]["'a' was trained on"]) == sorted(f"s{i}" for i in range(4, 16))
    assert results["left_out"][f"{ODD!r} lacks advice for"] == ["s0"] and "was trained on 12" in error
    assert results["test_groups"] == 3 and results["reference_rows"] == 7
    errors = {source["name"]: source["advice_error"][0] for source in results["sources"]}
    assert max(errors["a"], errors["trained on 100%"]) < errors["pooled advice"] and "trained on 50%" in errors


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
