"""``estimate_groups`` on designs, and on the columns that a Gaussian model gets wrong."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import assert_rate_at_most
from pandas.testing import assert_frame_equal

from torch_gaussadv import GroupEstimates, estimate_groups
from torch_gaussadv.analysis import across
from torch_gaussadv.effects.table import design


def grouped(values, n):
    values = pd.DataFrame(values).add_prefix("x")
    return values.assign(g=np.arange(len(values)) // n)


def figures(result, name="mean", level=0.9):
    return result.to_frame(level)[name].to_numpy().reshape(len(result), -1)


def error_ratio(result, rows, truth):
    plain = rows.groupby(result.by, sort=False)[result.columns].mean().to_numpy()
    return np.square(figures(result) - truth).sum() / np.square(plain - truth).sum()


def crossed(n_a=20, n_b=10, n=2, seed=0):
    random = np.random.default_rng(seed)
    a, b = np.divmod(np.arange(n_a * n_b), n_b)
    truth = random.normal(0, 2, n_a)[a] + random.normal(0, 1, n_b)[b]
    rows = pd.DataFrame({"a": a.repeat(n), "b": b.repeat(n), "x": truth.repeat(n) + random.normal(size=n * len(a))})
    return rows, truth[:, None]


def test_crossed_factors_are_found_and_their_shares_reported():
    rows, truth = crossed()
    result = estimate_groups(rows, by=["a", "b"])
    # An additive fit spends 29 of the 200 means' degrees of freedom.
    assert error_ratio(result, rows, truth) < 2 * 29 / 200
    assert_rate_at_most(torch.tensor((truth < figures(result, "low")) | (truth > figures(result, "high"))), 0.1)
    # Each interval holds the plain mean's 50% one, which alone is 0.41 of its 90% one.
    assert (figures(result, "high") - figures(result, "low")).mean() < 0.75 * 2 * 1.645 / np.sqrt(2)
    parts = np.array([truth.reshape(20, 10).mean(1).var(ddof=1), truth.reshape(20, 10).mean(0).var(ddof=1), 0, 1])
    shares = result.report[["share of a", "share of b", "share of groups", "share of rows"]].iloc[0]
    np.testing.assert_allclose(shares, parts / parts.sum(), atol=0.07)
    assert result.report.advice[0] == "helps" and "share of a row's variance: a " in str(result)


def test_a_factor_with_too_many_levels_is_left_out_with_a_note(monkeypatch):
    monkeypatch.setattr(design, "_MOST_DENSE_LEVELS", 5)
    monkeypatch.setattr(design, "_LEAST_DENSE_LEVELS", 5)
    assert "no effects for 'a'" in estimate_groups(crossed()[0], by=["a", "b"]).notes[0]


def test_columns_that_move_together_share_what_they_know():
    random = np.random.default_rng(0)
    truth = random.normal(size=(60, 1)) * random.normal(size=80)
    rows = grouped(truth.repeat(2, 0) + random.normal(size=(120, 80)), 2)
    # Column by column, the best is about a half. Scores and loadings take 140 of the 4,800 degrees of freedom.
    assert error_ratio(estimate_groups(rows, by="g"), rows, truth) < 0.1


def test_noise_that_columns_share_is_not_taken_for_an_effect():
    random = np.random.default_rng(0)
    truth = 0.2 * random.normal(size=(100, 12))
    rows = grouped(truth.repeat(3, 0) + random.normal(size=(300, 1)) + 0.3 * random.normal(size=(300, 12)), 3)
    result = estimate_groups(rows, by="g")
    # Knowing the noise's covariance is worth 0.055; ignoring the rows has 0.11.
    assert error_ratio(result, rows, truth) < 0.1
    assert ((truth >= figures(result, "low")) & (truth <= figures(result, "high"))).mean() > 0.85


@pytest.mark.parametrize(("size", "most"), [(0, 0.05), (1e6, 0.85)])
def test_right_advice_is_kept_and_wild_advice_costs_nothing(size, most):
    random = np.random.default_rng(0)
    truth = random.normal(size=(200, 3))
    rows = grouped(truth.repeat(2, 0) + random.normal(size=(400, 3)), 2)
    advice = grouped(truth + size * random.normal(1, 1, truth.shape), 1)
    assert error_ratio(estimate_groups(rows, by="g", advice=advice), rows, truth) < most


def test_one_large_error_of_good_advice_is_left_alone():
    random = np.random.default_rng(0)
    truth = random.normal(size=(100, 1))
    rows, advice = grouped(truth.repeat(4, 0) + random.normal(size=(400, 1)), 4), grouped(truth, 1)
    advice.loc[0, "x0"] += 6
    result = estimate_groups(rows, by="g", advice=advice)
    assert abs(figures(result)[0, 0] - rows.x0[:4].mean()) < 0.25 and error_ratio(result, rows, truth) < 0.15


def test_skewed_means_add_up_and_are_better():
    random = np.random.default_rng(0)
    centres, sizes = random.normal(0, 0.5, 200), random.integers(2, 5, 200)
    rows = pd.DataFrame({"g": np.arange(200).repeat(sizes), "x": np.exp(random.normal(centres.repeat(sizes), 1))})
    result = estimate_groups(rows, by="g")
    assert sizes @ figures(result)[:, 0] == pytest.approx(rows.x.sum(), rel=1e-9)
    assert error_ratio(result, rows, np.exp(centres + 0.5)[:, None]) < 0.6


def test_identical_groups_of_rare_counts_are_pooled():
    rates = np.geomspace(0.001, 2, 300)
    rows = grouped(np.random.default_rng(0).poisson(rates, (300, 300)), 5)
    found = figures(estimate_groups(rows, by="g"))
    # Pooling all 60 groups has 1/60 of the plain mean's error.
    assert (np.square(found - rates) / (rates / 5)).mean() < 2 / 60


def test_a_column_of_noise_with_more_rows_changes_next_to_nothing():
    random = np.random.default_rng(0)
    rows = grouped(random.normal(size=(60, 1)).repeat(30, 0) * [0.5, 0] + random.normal(size=(1800, 2)), 30)
    rows.loc[rows.index % 30 >= 3, "x0"] = np.nan
    alone, beside = estimate_groups(rows[["g", "x0"]].dropna(), by="g"), estimate_groups(rows, by="g")
    # The squared difference is under a hundredth of the plain mean's squared error, which is a third.
    assert np.square(figures(beside)[:, 0] - figures(alone)[:, 0]).mean() < 0.01 / 3


@pytest.mark.parametrize("others", [0, 8])
def test_groups_without_an_event_get_room_above(others):
    events = np.concatenate([np.zeros(120), np.arange(10 * others) % 7 == 0])
    frame = estimate_groups(grouped(events, 10), by="g").to_frame()[:12]
    # All 120 rows pooled allow 1 − 0.1^(1/120) = 0.019, and ten alone 0.26.
    assert frame.high.between(0.019, 0.3).all() and (frame.low == 0).all()
    assert others or (frame["mean"] == 0).all()


@pytest.fixture(scope="module")
def shares():
    random = np.random.default_rng(0)
    events = random.random(600) < random.beta(2, 18, 60).repeat(10)
    return grouped(np.stack([events, ~events, random.poisson(0.05, 600)], -1).astype(int), 10)


def test_a_share_and_its_complement_are_mirror_images(shares):
    first, second = (estimate_groups(shares, by="g", columns=name) for name in ("x0", "x1"))
    assert first.scales.names == second.scales.names
    for name, mirrored in (("mean", "mean"), ("low", "high"), ("high", "low")):
        np.testing.assert_allclose(figures(first, name), 1 - figures(second, mirrored), atol=1e-4)


def test_sampled_shares_and_counts_keep_their_means(shares):
    drawn = estimate_groups(shares, by="g", columns=["x0", "x2"]).sample(400)
    assert set(drawn.x0) == {0, 1}
    for name in ("x0", "x2"):
        assert abs(drawn[name].mean() - shares[name].mean()) < 4 * drawn[name].sem()


def test_a_sparse_column_takes_nothing_from_the_others():
    random = np.random.default_rng(0)
    rows = grouped(random.normal(60, 40, (90, 1)).repeat(11, 0) + random.normal(0, 8, (990, 2)), 11)
    rows.loc[44:, "x1"], rows.loc[979:, "x0"] = np.nan, np.linspace(35, 58, 11)
    last = estimate_groups(rows, by="g").to_frame().iloc[-2]
    assert last["mean"] == pytest.approx(46.5, abs=0.5) and last.sd == pytest.approx(8, abs=1)


def test_spreads_of_skewed_and_dependent_columns_are_those_that_the_rows_allow():
    random = np.random.default_rng(0)
    logs = random.normal(size=(40, 1)).repeat(7, 0) + random.normal(size=(280, 1)) + random.normal(0, 0.1, (280, 20))
    rows = grouped(np.exp(logs), 7)
    rows.loc[:6, "x0"] = [55, 62, 70, 79, 88, 96, 103]
    deviations = figures(estimate_groups(rows, by="g"), "sd")
    assert (deviations < 1.5 * rows.groupby("g").max().to_numpy()).all() and deviations[0, 0] < 79


def test_the_order_of_rows_and_columns_does_not_matter():
    rows = crossed(8, 6, 3)[0]
    random = np.random.default_rng(0)
    rows = rows.assign(**{f"y{i}": np.exp(rows.x / 2 + random.normal(0, 0.3, len(rows))) for i in range(5)})
    frames = [
        estimate_groups(x, by=["a", "b"], unit="b").to_frame().sort_values(["a", "b", "column"], ignore_index=True)
        for x in (rows, rows.sample(frac=1, random_state=0).iloc[:, ::-1])
    ]
    assert_frame_equal(*frames, rtol=1e-4)


def test_one_wild_cell_hardly_moves_the_other_groups():
    rows = grouped(np.random.default_rng(0).normal(size=(200, 1)) + np.linspace(-2, 2, 40).repeat(5)[:, None], 5)
    before = estimate_groups(rows, by="g").to_frame()[1:]
    rows.loc[0, "x0"] = 300
    after = estimate_groups(rows, by="g").to_frame()[1:]
    assert (after["mean"] - before["mean"]).abs().max() < 1 / np.sqrt(5) and (after.sd < 1.6 * before.sd).all()


def test_odd_columns_keep_their_plain_means():
    random = np.random.default_rng(0)
    rows = grouped(random.normal(size=(60, 1)), 3).assign(same=2.5, own=lambda x: x.g / 7)
    rows = rows.assign(once=rows.x0.where(rows.index % 3 == 0), far=1e12 + rows.x0, tiny=1e-100 * np.exp(rows.x0))
    frame = estimate_groups(rows, by="g", columns=list(rows.columns.drop("g"))).to_frame().set_index("column")
    for name in ("same", "own", "once"):
        assert frame["mean"][name].tolist() == rows.groupby("g")[name].first().tolist()
    assert frame.loc["once", ["low", "sd"]].isna().all(axis=None) and frame.drop("once").notna().all(axis=None)
    np.testing.assert_allclose(frame["mean"]["far"] - 1e12, frame["mean"]["x0"], atol=0.5)


def test_covariances_wait_until_they_are_read_and_are_stored_with_the_rest(monkeypatch, tmp_path):
    rows, calls, calibrated = crossed(6, 4, 3)[0], [], across._calibrated
    monkeypatch.setattr(across, "_calibrated", lambda *x: calls.append(1) or calibrated(*x))
    result = estimate_groups(rows, by=["a", "b"])
    frame = result.to_frame(0.95)
    assert not calls
    copy = pickle.loads(pickle.dumps(result))
    result.save(tmp_path / "r.json")
    for again in (copy, GroupEstimates.load(tmp_path / "r.json")):
        assert_frame_equal(again.to_frame(0.95), frame)
        assert_frame_equal(again.report, result.report)
    assert len(calls) == 1
    np.testing.assert_allclose(result.covariances().x, frame.sd**2)


@pytest.mark.parametrize("sign", [1, -1])
def test_intervals_cover_where_a_skewed_column_has_no_bound(sign):
    random = np.random.default_rng(0)
    sizes = random.lognormal(0, 0.5, 300)
    rows = grouped(sign * (sizes.repeat(3) * random.exponential(size=900) - 1), 3)
    result, truth = estimate_groups(rows, by="g"), sign * (sizes[:, None] - 1)
    assert_rate_at_most(torch.tensor((truth < figures(result, "low")) | (truth > figures(result, "high"))), 0.1)


def test_advice_that_all_groups_share_is_as_good_as_none():
    random = np.random.default_rng(0)
    rows = grouped(random.lognormal(size=(90, 4)), 3)
    advised = estimate_groups(rows, by="g", history=grouped(random.lognormal(size=(50, 4)), 50).drop(columns="g"))
    assert error_ratio(advised, rows, np.exp(0.5)) < 0.3


@pytest.mark.parametrize("slip", [-9999, 1e200])
def test_one_slip_among_the_predictions_leaves_the_others_their_worth(slip):
    random = np.random.default_rng(0)
    truth = random.normal(size=(100, 1))
    rows, advice = grouped(truth.repeat(3, 0) + random.normal(size=(300, 1)), 3), grouped(truth, 1)
    advice.loc[0, "x0"] = slip
    # Without advice it is 0.75.
    assert error_ratio(estimate_groups(rows, by="g", advice=advice), rows, truth) < 0.3


def test_a_column_without_values_is_refused_unless_the_advice_has_it(brief_fitting):
    rows = grouped(np.random.default_rng(0).normal(size=(75, 2)), 3)
    lacking = rows.assign(x0=rows.x0 + 0.1, x1=np.nan)
    with pytest.raises(ValueError, match="no value at all of 'x1'"):
        estimate_groups(lacking, by="g", columns=["x0", "x1"])
    assert np.isfinite(figures(estimate_groups(lacking, by="g", advice=estimate_groups(rows, by="g")))).all()
