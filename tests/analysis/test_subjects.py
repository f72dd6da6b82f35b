"""Rows that share a subject: against simulation, subjects' means and dense generalised least squares."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import assert_mean_near, assert_rate_at_most
from pandas.testing import assert_frame_equal
from scipy import optimize, special, stats

from torch_gaussadv import GaussAdvWarning, GroupEstimates, estimate_groups
from torch_gaussadv.common.codes import Violation
from torch_gaussadv.data.scales import Scales
from torch_gaussadv.effects.table import subjects
from torch_gaussadv.effects.table.cells import GroupedRows

BY = ["arm", "time"]
pytestmark = pytest.mark.filterwarnings("ignore:there are too few groups")


def study(shape=(6, 5, 3), rows=4, spread=1.0, design="nested", kind="normal", lost=0.0, gaps=0.0, dim=24, seed=0):
    """Arms × times × subjects, with so many rows each or a choice of such. Also the true means (groups, dim)."""
    random = np.random.default_rng(seed)
    arm, time, place = np.indices(shape).reshape(3, -1)[
        :, (random.random(shape) >= lost * np.sign(np.arange(shape[2]))).ravel()
    ]
    group = arm * shape[1] + time
    who = {"nested": group, "split": arm, "crossed": 0}[design] * shape[2] + place
    truth = random.normal(size=(shape[0] * shape[1], dim))
    visit = np.arange(len(group)).repeat(random.choice(np.atleast_1d(rows), len(group)))
    levels = (truth[group] + spread * random.normal(size=(who.max() + 1, dim))[who])[visit]
    values = levels + random.normal(size=levels.shape)
    if kind == "share":
        values, truth = 1.0 * (values > 0.5), special.ndtr((truth - 0.5) / np.hypot(1, spread))
    if kind == "count":
        values, truth = 1.0 * random.poisson(np.exp(1 + levels / 2)), np.exp(1 + truth / 2 + spread**2 / 8)
    values[random.random(values.shape) < gaps] = np.nan
    return pd.DataFrame(values).add_prefix("x").assign(arm=arm[visit], time=time[visit], who=who[visit]), truth


def missed(frame, truth):
    return torch.tensor(((frame.low > truth.ravel()) | (frame.high < truth.ravel())).to_numpy()).view(truth.shape)


def width(frame):
    return (frame.high - frame.low).mean()


@pytest.mark.parametrize(
    "case",
    [{}, {"rows": [1, 2, 20]}, {"lost": 0.6}, {"gaps": 0.3}, {"kind": "share"}, {"kind": "count"}],
    ids=str,
)
def test_intervals_contrasts_and_marginal_means_cover(case):
    rows, truth = study(**case)
    result = estimate_groups(rows, by=BY, subject="who")
    assert_rate_at_most(missed(result.to_frame(), truth), 0.1)
    assert_rate_at_most(missed(result.to_frame(by="arm"), truth.reshape(6, 5, -1).mean(1)), 0.1)
    pairs = pd.concat(result.difference((arm, 0), (arm, 1)) for arm in range(6))
    assert_rate_at_most(missed(pairs, truth[::5] - truth[1::5]), 0.1)
    # Without the keyword they do not.
    assert missed(estimate_groups(rows.drop(columns="who"), by=BY).to_frame(), truth).double().mean() > 0.16


@pytest.mark.parametrize("design", ["crossed", "split"])
def test_groups_with_the_same_subjects_cover_and_are_compared_in_pairs(design):
    rows, truth = study((2, 3, 6), 2, 3.0, design, lost=0.15, dim=200)
    result = estimate_groups(rows, by=BY, subject="who")
    # A column's groups err together, so each column is one trial.
    assert_rate_at_most(missed(result.to_frame(), truth)[0], 0.1)
    assert_rate_at_most(missed(result.to_frame(by="arm"), truth.reshape(2, 3, -1).mean(1))[0], 0.1)
    errors = missed(result.contrasts({"arm": 0}), truth[3:] - truth[:3].mean(0))
    assert_rate_at_most(errors[0], 0.1)
    paired = result.difference((0, 1), (0, 0))
    assert_rate_at_most(missed(paired, truth[1] - truth[0]), 0.1)
    # Unpaired, the subjects' spread would make it over four times as wide as this.
    assert width(paired) < 1.5 * 2 * 1.645 * np.sqrt(2 / (2 * 5))


def test_subjects_that_do_not_differ_cost_little():
    rows, truth = study(rows=[1, 2, 20], spread=0)
    named, plain = (estimate_groups(rows, by=BY, **x).to_frame() for x in ({"subject": "who"}, {"exclude": "who"}))
    errors = [np.square(x["mean"] - truth.ravel()).mean() for x in (named, plain)]
    assert errors[0] < 1.1 * errors[1] and width(named) < 1.15 * width(plain)
    assert named.n.equals(plain.n) and named.sd.mean() == pytest.approx(1, abs=0.03)


def test_copies_of_rows_tell_nothing_new_and_a_weight_counts_rows():
    once = study(rows=1, dim=2)[0]
    copied = estimate_groups(pd.concat([once] * 4), by=BY, subject="who", scales="none").to_frame()
    expected = estimate_groups(once, by=BY, exclude="who", scales="none").to_frame()
    assert_frame_equal(copied.drop(columns="n"), expected.drop(columns="n"), atol=1e-3)
    rows = study(dim=2)[0].assign(w=lambda x: 1 + x.index % 5)
    weighted = estimate_groups(rows, by=BY, subject="who", weights="w", scales="none")
    repeated = estimate_groups(rows.loc[rows.index.repeat(rows.w)], by=BY, subject="who", exclude="w", scales="none")
    assert_frame_equal(weighted.to_frame(), repeated.to_frame(), atol=1e-6)


def test_few_groups_get_the_t_intervals_of_their_subjects():
    rows = study((1, 2, 6), 3, 4.0, "crossed", dim=1)[0]
    means = rows.pivot_table("x0", "who", "time")
    alone = estimate_groups(rows[rows.time == 0], columns="x0", subject="who").to_frame()
    assert [*alone.low, *alone.high] == pytest.approx(stats.ttest_1samp(means[0], 0).confidence_interval(0.9))
    with pytest.warns(GaussAdvWarning, match="that of the group's subjects"):
        paired = estimate_groups(rows, by="time", columns="x0", subject="who").difference(1, 0)
    expected = stats.ttest_rel(means[1], means[0]).confidence_interval(0.9)
    assert [*paired.low, *paired.high] == pytest.approx(expected, rel=0.01)


def test_one_subject_in_every_group_gives_no_interval():
    rows = study((6, 5, 1), dim=2)[0]
    frame = estimate_groups(rows, by=BY, subject="who").to_frame()
    assert frame.low.isna().all() and frame.sd.notna().all()
    np.testing.assert_allclose(frame["mean"], rows.groupby(BY)[["x0", "x1"]].mean().to_numpy().ravel())


def test_the_visits_give_the_generalised_least_squares_of_a_dense_mixed_model():
    rows = study((1, 4, 12), [1, 2, 5], 1.5, "crossed", lost=0.3, dim=1)[0]
    visit = rows.groupby(["time", "who"]).ngroup().to_numpy()
    y = rows.x0.to_numpy() + np.random.default_rng(1).normal(size=visit.max() + 1)[visit]
    design = np.eye(4)[rows.time]
    kernels = np.stack([np.equal.outer(x, x) for x in (rows.who.to_numpy(), visit, np.arange(len(y)))])

    def fitted(logs):
        precision = np.linalg.inv(np.tensordot(np.exp(logs), kernels, 1))
        covariance = np.linalg.inv(design.T @ precision @ design)
        residuals = y - design @ (means := covariance @ design.T @ precision @ y)
        logs = np.linalg.slogdet(precision)[1] + np.linalg.slogdet(covariance)[1]
        return residuals @ precision @ residuals - logs, means, covariance

    _, means, covariance = fitted(optimize.minimize(lambda x: fitted(x)[0], np.zeros(3)).x)
    owner = torch.tensor(rows.time.to_numpy())
    visits = subjects.Visits.of(owner, torch.tensor(rows.who.to_numpy()), 4, 1)
    found = subjects.fit_subjects(GroupedRows.of(torch.tensor(y)[:, None], None, owner, 4), visits, Scales.none(1))
    cells = visits.as_rows(found.means, found.weights).cells()
    own = cells.squares.sum() / cells.dof.sum() / cells.count
    np.testing.assert_allclose(cells.mean[0], means, atol=0.01)
    np.testing.assert_allclose((own + found.level**2 + found.rest**2)[0], covariance.diagonal(), rtol=0.03)


def test_links_that_are_too_many_are_dropped_with_a_warning(monkeypatch):
    monkeypatch.setattr(subjects, "_MOST_PAIRS", 10)
    with pytest.warns(GaussAdvWarning, match="too many to follow"):
        estimate_groups(study(design="split", dim=1)[0], by=BY, subject="who")


def test_predictions_of_rows_cover():
    rows, truth = study((10, 10, 4), 6, dim=2)
    random = np.random.default_rng(0)
    rows = rows.assign(x1=rows.x0 + random.normal(size=len(rows)), x0=rows.x0.where(random.random(len(rows)) < 0.3))
    frame = estimate_groups(rows, by=BY, subject="who", predictions={"x0": "x1"}).to_frame().sort_values(BY)
    assert_rate_at_most(missed(frame, truth[:, 0]), 0.1)


def test_p_values_are_for_new_subjects_and_there_is_no_bound():
    rows, truth = study((8, 5, 3), spread=2, dim=3)
    result = estimate_groups(rows, by=BY, subject="who")
    new = rows.groupby(BY).head(10).reset_index(drop=True)
    new[["x0", "x1", "x2"]] = truth.repeat(10, 0) + np.random.default_rng(0).normal(0, np.sqrt(5), (400, 3))
    assert_rate_at_most(torch.tensor((result.score(new).p_value < 0.1).to_numpy()), 0.1)
    assert (result.estimate.violation == Violation.DEPENDENT_ROWS).all()


def test_the_report_holds_out_whole_subjects():
    rows, truth = study((8, 5, 3), spread=2)
    report, fewer = estimate_groups(rows, by=BY, subject="who").report, rows[rows.who % 3 < 2]
    ours = estimate_groups(fewer, by=BY, subject="who").to_frame()["mean"].to_numpy().reshape(truth.shape)
    plain = fewer.groupby(BY).mean().filter(like="x").to_numpy()
    error = np.sqrt(np.square(ours - truth).mean() / np.square(plain - truth).mean())
    for name, expected in (("error", error), ("coverage", 0.9), ("share of subjects", 4 / 6)):
        assert_mean_near(torch.tensor(report[name].to_numpy()), expected)


def test_the_command_and_its_file_keep_the_subjects(gaussadv, tmp_path, brief_fitting):
    rows = study((2, 3, 5), 2, design="split", dim=2)[0]
    rows.assign(who=rows.who.mask(rows.index == 7)).to_csv(table := tmp_path / "t.csv", index=False)
    _, summary, notes = gaussadv("estimate", table, "--by", *BY, "--subject", "who", "--out", tmp_path / "r.json")
    assert "none can be held out" in summary and "1 row(s) have no 'who'" in notes
    stored, result = GroupEstimates.load(tmp_path / "r.json"), estimate_groups(table, by=BY, subject="who")
    for view in (GroupEstimates.to_frame, lambda x: x.to_frame(by="arm"), lambda x: x.contrasts((0, 0))):
        assert_frame_equal(view(stored), view(result), check_dtype=False)


def test_an_array_takes_the_subjects_themselves_and_a_factor_cannot_be_one():
    rows = study(dim=2)[0]
    from_array = estimate_groups(rows[["x0", "x1"]].to_numpy(), rows[BY], subject=rows.who.to_numpy())
    assert from_array.to_frame().low.equals(estimate_groups(rows, BY, subject="who").to_frame().low)
    with pytest.raises(ValueError, match="names the subjects, so it cannot also name groups"):
        estimate_groups(rows, BY, subject="arm")
    with pytest.raises(ValueError, match="one column"):
        estimate_groups(rows, "time", subject=["arm", "who"])
