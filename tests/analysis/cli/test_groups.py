"""gaussadv estimate --by, and the flags that reach the library's options."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from torch_gaussadv import Advice, TestAndOptimize, estimate_groups
from torch_gaussadv.analysis.cli import main
from torch_gaussadv.predictors import MLPPredictor
from torch_gaussadv.tables import FeatureEncoder
from torch_gaussadv.training import Model

NAMES = ["a", "b", "=c"]
SIZES = {"007": 5, "north": 7, "-2": 40, "@home": 2}
HISTORY = ("--history", "old.csv")


def frame(n, seed):
    return pd.DataFrame(np.random.default_rng(seed).normal(size=(n, 3)) * [1, 2, 3] + [-9, 0, 9], columns=NAMES)


def read(path):
    return pd.read_csv(path, dtype={"site": str})


@pytest.fixture(autouse=True)
def rows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame(200, 0).to_csv("old.csv", index=False)
    groups = [frame(n, n).assign(site=site) for site, n in SIZES.items()]
    table = pd.concat(groups).sort_index(kind="stable").reset_index(drop=True)
    table.to_csv("rows.csv", index=False)
    return table


@pytest.fixture
def estimate(gaussadv):
    def run(*arguments):
        status, out, err = gaussadv("estimate", *arguments, "--json")
        assert status == 0, err
        return json.loads(out, parse_constant=pytest.fail) | {"stderr": err}

    return run


def save_model():
    predictor = MLPPredictor(1, 3, seed=0)
    predictor.output.weight.data[:3] = 0.1
    Model(predictor, NAMES, FeatureEncoder({"dose": None})).save("m")


@pytest.mark.parametrize("source", [HISTORY, ("--advice", "e.json"), ("--model", "m")])
def test_each_group_gets_what_it_would_alone(source, rows, estimate):
    save_model()
    estimate("old.csv", *HISTORY, "--out", "e.json")
    if "m" in source:
        rows.assign(dose=rows.site.map(SIZES) / 10).to_csv("rows.csv", index=False)
    together = estimate("rows.csv", *source, "--by", "site", "--csv", "all.csv", "--covariance-csv", "cov.csv")
    table = read("all.csv")
    assert list(table) == ["site", "column", "mean", "low", "high", "sd", "n"]
    assert list(table.site.unique()) == ["007", "north", "-2", "'@home"] and list(table.column[:3]) == ["a", "b", "'=c"]
    for i, (site, n) in enumerate(SIZES.items()):
        alone = estimate("rows.csv", *source, "--where", f"site={site}")
        assert together["groups"][i]["n_samples"] == n
        for name in ("mean", "low", "high", "sd"):
            np.testing.assert_allclose(table[name][3 * i : 3 * i + 3], alone[name], rtol=1e-5)
        np.testing.assert_allclose(read("cov.csv").iloc[3 * i : 3 * i + 3, 2:], alone["covariance"], atol=1e-4)


def test_intervals_and_matrices_without_groups(estimate):
    frame(30, 1).to_csv("new.csv", index=False)
    result = estimate("new.csv", *HISTORY, "--level", 0.99, "--csv", "e.csv", "--correlation-csv", "r.csv")
    low, high = stats.t.interval(0.99, 29, frame(30, 1).mean(), stats.sem(frame(30, 1)))
    np.testing.assert_allclose(read("e.csv")[["low", "high"]].T, [low, high])
    expected = np.array(result["covariance"]) / np.outer(result["sd"], result["sd"])
    np.testing.assert_allclose(pd.read_csv("r.csv", index_col="column"), expected)


@pytest.mark.parametrize(
    ("column", "cell", "flags", "reason"),
    [
        ("a", "oops", [], "'oops' is not a finite number"),
        ("a", "oops", ["--drop-missing"], "'oops' is not a finite number"),
        ("a", "", [], "--keep-missing"),
        ("a", "", ["--drop-missing"], "no row is left"),
        ("a", "1e300", [], "north"),
        ("dose", "", ["--keep-missing"], "column 'dose': the value is missing"),
        ("w", "-1", [], "cannot be negative"),
        ("w", "0", [], "weight of 0"),
    ],
)
def test_a_bad_group_is_named_and_the_others_are_written(column, cell, flags, reason, rows, gaussadv):
    save_model()
    table = rows.assign(dose=1, w=1).astype(object)
    table.loc[table.site == "north", column] = cell
    if cell == "1e300":
        table.loc[table.index[table.site == "north"][0], column] = "-1e300"
    table.to_csv("rows.csv", index=False)
    command = "estimate rows.csv --model m --by site --weights w --csv all.csv"
    status, out, err = gaussadv(*command.split(), *flags)
    assert status == 0 and "no estimate for site=north" in err and reason in err and "1 more could not" in out
    assert list(read("all.csv").site.unique()) == ["007", "-2", "'@home"]


def test_one_row_has_a_mean_but_no_interval(rows, estimate):
    rows[:5].to_csv("rows.csv", index=False)
    result = estimate("rows.csv", *HISTORY, "--by", "site", "--csv", "all.csv", "--out", "all.json")
    assert result["groups"][1]["low"] == [None] * 3 and "too few rows" in result["stderr"]
    assert read("all.csv").low.isna().sum() == 9 and read("all.csv")["mean"].notna().all()


def test_labels_that_look_alike_are_named(rows, estimate):
    rows.loc[1, "site"] = "North."
    rows.to_csv("rows.csv", index=False)
    assert (
        "'site=North.', 'site=north' are spelled almost alike"
        in estimate("rows.csv", *HISTORY, "--by", "site")["stderr"]
    )


def test_reuse_is_judged_for_each_group(estimate):
    table = pd.concat([frame(200, 0)[:60].assign(site="old"), frame(60, 1).assign(site="new")])
    table.to_csv("rows.csv", index=False)
    result = estimate("rows.csv", *HISTORY, "--by", "site")
    old, new = result["groups"]
    assert old["reused"] and old["tv_bound"] == 1 and not new["reused"] and new["tv_bound"] < 1
    assert "same rows" in result["stderr"] and "site=old" in result["stderr"]


def test_stored_groups_advise_their_own(estimate):
    first = estimate("rows.csv", *HISTORY, "--by", "site", "--out", "all.json")["groups"][2]
    pd.concat([frame(4, 8).assign(site="west"), frame(6, 9).assign(site="-2")]).to_csv("next.csv", index=False)
    result = estimate("next.csv", "--advice", "all.json", "--by", "site")
    expected = TestAndOptimize()(frame(6, 9).to_numpy(), Advice(first["mean"], first["covariance"]))
    np.testing.assert_allclose(result["groups"][0]["mean"], expected.mean)
    assert [failure["group"] for failure in result["failed"]] == [{"site": "west"}]


def test_missing_cells_weights_and_robustness_reach_the_library(estimate):
    first = estimate("old.csv", *HISTORY, "--out", "e.json")
    table = frame(30, 3)
    table.iloc[0] = 500
    table.iloc[1:4, 1] = np.nan
    weights = np.arange(30) % 3 + 0.5
    table.assign(w=weights).to_csv("new.csv", index=False)
    result = estimate("new.csv", "--advice", "e.json", "--keep-missing", "--robust", "--weights", "w")
    module = TestAndOptimize(allow_missing=True, robust=True)
    expected = module(table.to_numpy(), Advice(first["mean"], first["covariance"]), weights=weights)
    np.testing.assert_allclose(result["covariance"], expected.covariance)
    np.testing.assert_allclose(result["mean"], [-9, 0, 9], atol=1)
    assert "--keep-missing" in estimate("new.csv", *HISTORY, "--exclude", "w", "--drop-missing")["stderr"]


def test_the_summary_says_whether_the_advice_helped(gaussadv):
    mixing = np.random.default_rng(0).normal(size=(8, 8))
    for name, n, matrix in (("new", 15, mixing), ("good", 300, mixing), ("bad", 300, np.linalg.inv(mixing).T)):
        values = np.random.default_rng(n).normal(size=(n, 8)) @ matrix + 10 * (name == "bad")
        pd.DataFrame(values, columns=list("abcdefgh")).to_csv(f"{name}.csv", index=False)
    good, bad = (
        gaussadv("estimate", "new.csv", "--history", name, "--delta", "0.05")[1] for name in ("good.csv", "bad.csv")
    )
    assert "The advice helped" in good and good.index("90% interval") < good.index("Advice") < good.index("Bound")
    assert "no clear difference" in bad and "Most wrong" in bad
    pd.DataFrame(np.random.default_rng(1).normal(size=(3000, 8)) @ mixing, columns=list("abcdefgh")).to_csv(
        "many.csv", index=False
    )
    assert "the rows overruled it" in gaussadv("estimate", "many.csv", "--history", "bad.csv")[1]
    assert bad.splitlines()[-1].startswith("Bound       none")


def test_released_abbreviations_still_work():
    assert main(["estimate", "rows.csv", "--hist", "old.csv", "--co", "a", "--o", "e.json", "--j"]) == 0


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--csv rows.csv", "is an input"),
        ("--csv x --covariance-csv x", "another output"),
        ("--csv - --json", "standard output"),
        ("--by site --scales a=cubic", "must be one of"),
        ("--by site --scales a=0:", "holds -"),
        ("--scales a=x:y", "COLUMN=LOW:HIGH"),
        ("--features a", "neither a history"),
        ("--by sight", "no column 'sight'"),
        ("--where site=east", "no row of rows.csv has site = 'east'"),
        ("--where site", "COLUMN=VALUE"),
        ("--level 90", "--level"),
        ("--by site --weights a", "no group could be estimated"),
    ],
)
def test_errors_are_one_line_and_write_nothing(flags, message, gaussadv):
    status, out, err = gaussadv("estimate", "rows.csv", *HISTORY, *flags.split())
    assert status == 1 and out == "" and err.count("\n") == 1 and message in err
    assert sorted(path.name for path in Path().iterdir()) == ["old.csv", "rows.csv"]


def test_with_no_advice_named_the_shell_gives_what_python_does(brief_fitting, gaussadv):
    random = np.random.default_rng(0)
    levels = random.normal(size=(12, 1, 2)) + random.normal(size=(12, 3, 2))
    table = pd.DataFrame(np.exp(levels.reshape(-1, 2)), columns=["lead", "zinc"]).assign(site=np.arange(36) // 3)
    table.loc[0, "lead"] = np.nan
    table.to_csv("rows.csv", index=False)
    status, out, err = gaussadv(
        *[
            "estimate",
            "--scales",
            "zinc=sqrt",
            "rows.csv",
            "--by",
            "site",
            "--csv",
            "all.csv",
            "--out",
            "e.json",
            "--plot",
            "p.svg",
        ]
    )
    assert status == 0 and "coverage" in out and "sqrt" in out and "From the other groups" in out, err
    expected = estimate_groups(table, by="site", scales={"zinc": "sqrt"})
    pd.testing.assert_frame_equal(pd.read_csv("all.csv"), expected.to_frame(), check_like=True)
    filled = pd.read_csv(io.StringIO(gaussadv("fill", "rows.csv", "--estimate", "e.json")[1]))
    pd.testing.assert_frame_equal(filled, expected.fill(table))
    assert "by site" in Path("p.svg").read_text(encoding="utf-8")


def test_a_table_of_predictions_is_used_as_advice(rows, estimate):
    rows = rows[rows.site != "-2"]
    rows.to_csv("rows.csv", index=False)
    pd.DataFrame({"site": ["007", "north", "@home"], "a": -9, "b": 0, "=c": 9}).to_csv("p.csv", index=False)
    groups = estimate("rows.csv", "--by", "site", "--advice", "p.csv")["groups"]
    errors = [np.abs(np.array([x[key] for x in groups]) - [-9, 0, 9]).sum() for key in ("mean", "plain_mean")]
    assert errors[0] < 0.8 * errors[1]


@pytest.mark.parametrize(
    ("others", "mark", "is_group"),
    [("north", "NAN", False), ("north", "NA", False), ("north", "", False), ("EU", "NA", True), ("low", "none", True)],
)
def test_rows_without_a_group_are_named_and_left_out(others, mark, is_group, estimate):
    frame(6, 1).assign(site=[others] * 4 + [mark] * 2).to_csv("rows.csv", index=False)
    result = estimate("rows.csv", *HISTORY, "--by", "site")
    assert len(result["groups"]) == 1 + is_group and ("without a group" in result["stderr"]) != is_group
    assert is_group or "at 6, 7" in result["stderr"]


def test_a_gap_in_a_feature_takes_its_groups_value(rows, estimate):
    save_model()
    table = rows.assign(dose=rows.site.map(SIZES) / 10).astype(object)
    table.to_csv("whole.csv", index=False)
    table.loc[0, "dose"] = "NA"
    table.to_csv("rows.csv", index=False)
    whole, gappy = (estimate(name, "--model", "m", "--by", "site")["groups"] for name in ("whole.csv", "rows.csv"))
    assert gappy == whole


def test_piped_output_is_utf_8_in_any_locale(monkeypatch):
    frame(4, 1).assign(site="Toë").to_csv("rows.csv", index=False)
    monkeypatch.setattr("sys.stdout", stream := io.TextIOWrapper(io.BytesIO(), encoding="ascii"))
    assert main(["estimate", "rows.csv", *HISTORY, "--by", "site", "--csv", "-"]) == 0
    assert "Toë".encode() in stream.buffer.getvalue()
