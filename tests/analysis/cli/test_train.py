import json

import numpy as np
import pandas as pd
import pytest

from torch_gaussadv import LowRank
from torch_gaussadv.training import Model

TRAIN = ("train", "rows.csv", "--group", "g", "--features", "x", "--out", "m", "--epochs", 1, "--predictor", "linear")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch, brief_fitting):
    monkeypatch.chdir(tmp_path)


def write_table(n_groups, n, units):
    random = np.random.default_rng(0)
    x = random.normal(size=n_groups).repeat(n)
    rows = (x[:, None] + random.normal(size=(len(x), len(units)))) * units
    frame = pd.DataFrame(rows).add_prefix("c")
    pd.concat([frame, pd.DataFrame({"g": np.arange(n_groups).repeat(n), "x": x})], axis=1).to_csv(
        "rows.csv", index=False
    )


def test_the_saving_does_not_depend_on_units(gaussadv):
    reports = []
    for units in ([1, 1, 1], [1024, 1, 1 / 1024]):
        write_table(8, 12, units)
        reports.append(json.loads(gaussadv(*TRAIN, "--json", "--reference", 6)[1]))
    first, second = (report["pooled advice"] for report in reports)
    assert reports[0]["reference_samples"] == 6 and first["sizes"][:3] == [0, 1, 2]
    assert first["advice_free"][-1] == pytest.approx(second["advice_free"][-1])
    assert first["samples_to_match"][0] == pytest.approx(second["samples_to_match"][0], abs=0.3)


def test_wide_rows_get_a_low_rank_head_and_no_matrix(gaussadv, monkeypatch):
    write_table(4, 5, np.ones(260))
    status, _, error = gaussadv(*TRAIN, "--covariance", "full")
    assert status == 1 and "up to 256 columns" in error
    monkeypatch.setattr(LowRank, "dense", lambda _: pytest.fail("built d × d"))
    status, _, error = gaussadv(*TRAIN)
    assert status == 0, error
    assert isinstance(Model.load("m").advise({"x": 0.0}).covariance, LowRank)


def test_without_features_the_pooled_advice_is_stored(gaussadv):
    write_table(8, 6, [1, 1])
    status, out, error = gaussadv("train", "rows.csv", "--group", "g", "--out", "m")
    assert status == 0 and "'x' (the same throughout each group)" in error
    assert Model.load("m").advise().mean.shape == (2,)


def write_weeks():
    """Two groups a week, with gaps and a row without data."""
    write_table(12, 6, [1, 1])
    rows = pd.read_csv("rows.csv").drop(columns="x").assign(week=lambda rows: rows.g // 2)
    rows.loc[::7, "c0"] = rows.loc[7, "c1"] = np.nan
    rows.to_csv("rows.csv", index=False)


@pytest.mark.parametrize("command", ["train", "study"])
def test_by_and_unit_do_what_the_released_flags_do_and_gaps_are_kept(command, gaussadv, monkeypatch):
    monkeypatch.setattr("torch_gaussadv.analysis.all_groups._REPEATS", 1)
    write_weeks()
    new = gaussadv(command, "--by", "g", "rows.csv", "--unit", "week", "--out", "out")
    old = gaussadv(command, "rows.csv", "--group", "g", "--holdout", "week", "--keep-missing", "--out", "out")
    assert new[0] == 0 and new == old and "without any data, at 9" in new[2] and "dropped" not in new[2]


@pytest.mark.parametrize(("holdout", "n_groups"), [("0.5", 6), ("week=3", 2)])
def test_holdout_chooses_among_the_units(holdout, n_groups, gaussadv):
    write_weeks()
    flags = "--by g --unit week --drop-missing --json --out m"
    _, out, error = gaussadv("train", "rows.csv", *flags.split(), "--holdout", holdout)
    assert json.loads(out)["test_groups"] == n_groups and "dropped 11 row(s)" in error


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("train rows.csv --by g --unit week --holdout g=1", "week=A,B"),
        ("train rows.csv", "--by"),
        ("study rows.csv", "needs --by"),
        ("study --unit week", "--unit only goes with --table"),
    ],
)
def test_flags_that_do_not_fit_are_named(arguments, message, gaussadv):
    status, _, error = gaussadv(*arguments.split(), "--out", "out")
    assert status != 0 and message in error
