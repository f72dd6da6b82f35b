"""The study of all groups at once, on tables whose answers are known."""

import html
import re

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import FIXTURES

from torch_gaussadv import estimate_groups
from torch_gaussadv.analysis import all_groups
from torch_gaussadv.analysis.borrowing import TableModel
from torch_gaussadv.training import load_study
from torch_gaussadv.training.evaluation.all_groups import ALONE, MODEL, NETWORK, PLAIN
from torch_gaussadv.training.evaluation.noise import UnitNoise
from torch_gaussadv.training.reports import pages

STUDY = ("study", "rows.csv", "--by", "site", "--out", "out", "--draws", 1)
ALL = ("--question", "all-groups")
ODD = "=<b>$x^$"


@pytest.fixture(autouse=True)
def briefly(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(all_groups, "_SIZES", (2,))
    monkeypatch.setattr(all_groups, "_SHUFFLED", ())


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr(pages, "render", lambda _: b"")


def write(n_groups, n_rows, dim, name="good"):
    """Rows of variance 1, about means of variance 1/2. The advice explains three quarters of that."""
    random = np.random.default_rng(0)
    advice = random.normal(0, 0.375**0.5, (n_groups, dim))
    means = advice + random.normal(0, 0.125**0.5, advice.shape)
    rows = pd.DataFrame(random.normal(means.repeat(n_rows, 0))).add_prefix("c")
    rows = rows.assign(site=np.arange(n_groups).repeat(n_rows)).sample(frac=1, random_state=0)
    rows.to_csv("rows.csv", index=False)
    pd.DataFrame(advice).add_prefix("c").to_csv(f"{name}.csv", index_label="site")
    return rows


def entries():
    return {(x["name"], x["estimate"]): x for x in load_study("out/results.json")["all_groups"]["entries"]}


def test_the_rows_needed_are_those_of_the_gaussian_model(gaussadv, tmp_path):
    write(100, 60, 10, ODD)
    status, out, error = gaussadv(*STUDY, *ALL, "--advice", f"{ODD}.csv")
    assert status == 0, error
    found = entries()
    # A prior of variance v is worth 1/v rows: 2 without advice, and 8 with it. The update adds 20.
    for key, worth in {("no advice", PLAIN): 0, ("no advice", MODEL): 2, (ODD, MODEL): 8, (ODD, NETWORK): 8}.items():
        errors = [value for value, _, _ in found[key]["errors"]]
        # The errors of 1,000 means against those of 20 rows are known to about 7% at the largest size.
        np.testing.assert_allclose(errors, 1 / (np.array([2, 10, 20]) + worth), rtol=0.2)
    assert found["no advice", PLAIN]["plain_rows"] == [10, 10, 10]
    assert found[ODD, MODEL]["plain_rows"][1] < 10 + 8 < found[ODD, MODEL]["plain_rows"][2]
    assert found[ODD, MODEL]["rows_needed"][1] < 10 + 2 - 8 < found[ODD, MODEL]["rows_needed"][2] < 7
    useless, best = found[f"{ODD}, shuffled and shifted", MODEL], found[f"{ODD}, updated", MODEL]
    assert useless["verdict"] != "saves" and useless["rows_needed"][0] == pytest.approx(10, abs=1)
    assert best["errors"][0][0] == pytest.approx(1 / (2 + 8 + 20), rel=0.2)
    correlations = [x["correlation"] for x in (useless, found[ODD, MODEL], best)]
    assert correlations == pytest.approx([0, 0.75**0.5, (1 - 2 / 28) ** 0.5], abs=0.1)
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;$x^$" in page and "<b>$" not in page and not re.search(r"https?:|<script|<link", page)
    assert all("2 or fewer" in x and "neither drawn nor scored" in x and "100% saved" not in x for x in (out, page))
    table = pd.read_csv("out/all_groups.csv").set_index(["name", "estimate"])
    assert table.rows_needed[f"'{ODD}", MODEL] == pytest.approx(found[ODD, MODEL]["rows_needed"][0])


def write_judged(n_groups, n_rows, n_labels):
    """The judge explains 0.8² of the variance within groups, which is 1, and the groups differ far more."""
    random = np.random.default_rng(1)
    site = np.arange(n_groups).repeat(n_rows)
    judge, level = random.normal(size=len(site)), random.normal(0, 10, n_groups)[site]
    rows = pd.DataFrame({"site": site, "judge": judge, "truth": level + random.normal(0.8 * judge, 0.6)})
    rows = rows.assign(truth=rows.truth.where(rows.groupby("site").cumcount() < n_labels))
    rows.to_csv("rows.csv", index=False)
    return rows


def test_a_judge_saves_what_it_explains_also_if_few_rows_have_the_truth(gaussadv, no_pictures, monkeypatch):
    monkeypatch.setattr(all_groups, "_SIZES", ())
    write_judged(400, 120, 60)
    status, out, error = gaussadv(*STUDY, "--predictions", "truth=judge")
    assert status == 0, error
    found = entries()
    # The judge's mean is the same in all groups. One alone has it from 100 rows, and pays 1/(n − 3) for its own slope.
    shared, alone = 0.36 / 10, 0.36 / 10 * (1 + 1 / 7) + 0.64 / 100
    for key, expected in {("no advice", MODEL): 0.1, ("judge", MODEL): shared, ("judge", ALONE): alone}.items():
        _, low, high = found[key]["errors"][0]
        assert expected / 2 < low < expected < high < 1.6 * expected
    assert found["judge", ALONE]["against"] == PLAIN and found["judge", MODEL]["against"] == MODEL
    assert "rests on the other groups' labels" in out and "no other's labels" in out
    assert "Better ones cannot be made" in out and len(pd.read_csv("out/results.csv")) == len(found)


@pytest.mark.parametrize("by_row", [False, True])
def test_no_fit_sees_a_scored_row_and_each_is_that_of_estimate_groups(by_row):
    rows = write_judged(8, 24, 24).assign(site=lambda x: x.site * 5 % 8)
    values, guesses = (torch.tensor(rows[[name]].to_numpy()) for name in ("truth", "judge"))
    labels, owner = pd.DataFrame({"site": range(8)}), torch.tensor(rows.site.to_numpy())
    said = rows.groupby("site")[["truth"]].mean() + np.arange(8)[:, None] % 3 / 3
    advice = guesses if by_row else torch.tensor(said.to_numpy())

    def study(values):
        roles = all_groups.Roles(["site"], ["truth"])
        return all_groups._Study(values, owner, labels, roles, ["judge"] * by_row, [5], torch.ones(8, dtype=torch.bool))

    def means(values, advice, source):
        own = study(values)
        return own._means(own._model(draw, drawn, own._altered(draw, source, advice)))[:, 0]

    draw = study(values).draw(0, 0)
    drawn, moved = draw.rank < 5, 100 * draw.scored[:, None]
    few = rows.assign(truth=rows.truth.where(drawn.numpy()))[~draw.scored.numpy()]
    how = {"predictions": {"truth": "judge"}} if by_row else {"advice": said.reset_index()}
    expected = estimate_groups(few, "site", columns="truth", **how).to_frame().sort_values("site")["mean"]
    np.testing.assert_allclose(means(values, advice, all_groups.Source("a")), expected)
    best = all_groups.Source("a", improved=1)
    assert torch.equal(means(values, advice, best), means(values + moved, advice + moved if by_row else advice, best))
    if by_row:
        with pytest.warns(match="too few groups"):
            alone = estimate_groups(few[few.site == 3], "site", **how).to_frame()["mean"]
        assert float(study(values)._alone(draw, drawn, guesses)[3]) == pytest.approx(alone[0], abs=0.01)


def test_both_questions_are_answered_by_default_and_resume(gaussadv, tmp_path, monkeypatch, no_pictures, brief_fitting):
    monkeypatch.setattr(all_groups, "_SIZES", ())
    monkeypatch.setattr(all_groups, "_ladder", lambda name, *_: [all_groups.Source(name)])
    rows = write(8, 6, 2)
    rows[(rows.site > 0) | (rows.groupby("site").cumcount() < 4)].to_csv("rows.csv", index=False)
    pd.read_csv("good.csv")[:-1].to_csv("second.csv", index=False)
    status, out, error = gaussadv(*STUDY, "--advice", "good.csv")
    assert status == 0 and out.index("all groups' means at once") < out.index("For one new group"), error
    first = load_study("out/results.json")
    assert first["all_groups"]["not_scored"] == ["0"] and first["sources"]
    fits, fit = [], TableModel.fit
    monkeypatch.setattr(TableModel, "fit", lambda model: fits.append(1) or fit(model))
    assert gaussadv(*STUDY, "--advice", "good.csv")[0] == 0 and load_study("out/results.json") == first and not fits
    status, _, error = gaussadv(*STUDY, *ALL, "--advice", "good.csv", "second.csv")
    assert status == 0 and "lacks advice for 1 group" in error and ("second", MODEL) in entries()
    assert 1 <= len(fits) <= 2


def test_nested_groups_and_the_groups_of_a_draw_are_resampled_together():
    labels = pd.DataFrame({"guide": range(12), "target": np.arange(12) // 3, "day": np.arange(12) % 3})
    assert all_groups._clusters(labels).tolist() == labels.target.tolist()
    assert len(set(all_groups._clusters(labels[["target", "day"]]))) == 12
    draws, units = torch.cartesian_prod(torch.arange(16), torch.arange(50)).T
    luck = torch.arange(16).double()
    spread = UnitNoise(units, draws).resample(luck[draws])[1:].std()
    assert spread == pytest.approx(float(luck.std(correction=0)) / 4, rel=0.15)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--predictions truth=judge --advice a.csv", "--advice does not go with --predictions"),
        ("--predictions truth=judge --drop-missing", "--drop-missing does not go with --predictions"),
        ("--predictions truth=truth", "both predicted and a prediction"),
        ("--predictions truth=jugde", "jugde"),
        ("--predictions truth=judge --columns judge", "--predictions has none"),
        ("--predictions truth=judge --reference 6", "0 unit(s) have a group of 12 labelled rows"),
        ("--predictions truth=judge --reference 2", "at least 3"),
        ("--question all-groups --method sdp", "--method is about one new group"),
        ("--draws 0", "at least 1"),
    ],
)
def test_bad_input_is_named(flags, message, gaussadv):
    write_judged(6, 20, 10)
    status, _, error = gaussadv(*STUDY, *flags.split())
    assert status == 1 and message in error


def test_a_stored_study_of_all_groups_is_reported(tmp_path, no_pictures):
    results = load_study(FIXTURES / "study-v4.json")
    pages.write_report(results, tmp_path)
    page = html.unescape((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert all(line.strip() in page for line in results["all_groups"]["conclusions"]) and "One new group" not in page
