"""Contrasts, marginal means, and groups without rows."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import assert_rate_at_most
from pandas.testing import assert_frame_equal
from scipy import stats
from sklearn.linear_model import LinearRegression

from torch_gaussadv import GaussAdvWarning, GroupEstimates, Model, estimate_groups
from torch_gaussadv.analysis.comparing import Uncertain

FIXTURES = Path(__file__).parents[1] / "fixtures"
CONTROLS = [("t0", f"g{i}") for i in range(4)]


@pytest.fixture(scope="module")
def screen():
    """Ten targets of four guides. The first is the control, and 3% of the others' cells move by 1.5."""
    random = np.random.default_rng(0)
    effects = 1.5 * random.choice([0, -1, 1], (10, 60), p=[0.97, 0.015, 0.015]) * (np.arange(10) > 0)[:, None]
    guide = np.arange(40).repeat(8)
    cells = pd.DataFrame(effects[guide // 4] + random.normal(size=(len(guide), 60))).add_prefix("gene")
    cells = cells.assign(target=[f"t{i // 4}" for i in guide], guide=[f"g{i}" for i in guide])
    return cells, effects[1:].repeat(4, 0).ravel(), estimate_groups(cells, by=["target", "guide"])


def crossed(n_a, n_b, seed=0):
    random = np.random.default_rng(seed)
    a, b = np.divmod(np.arange(n_a * n_b), n_b)
    truth = random.normal(0, 2, n_a)[a] + random.normal(0, 1, n_b)[b] + random.normal(0, 0.3, len(a))
    cells = pd.DataFrame({"a": a, "b": b, "x": truth})
    return pd.concat([cells.assign(x=truth + random.normal(size=len(a))) for _ in range(2)]), cells


def assert_covers(frame, truth):
    assert_rate_at_most(torch.tensor(((truth < frame.low) | (truth > frame.high)).to_numpy()), 0.1)


def test_contrasts_find_more_than_welchs_tests_and_seldom_err(screen):
    cells, truth, result = screen
    found = result.contrasts(CONTROLS)
    assert list(found) == ["target", "guide", "column", "difference", "low", "high", "false_sign"]
    called = found.false_sign <= 0.05
    assert_rate_at_most(torch.tensor((found.difference * truth <= 0)[called].to_numpy()), 0.05)
    assert_covers(found, truth)
    values = cells.filter(like="gene").to_numpy()
    p_values = stats.ttest_ind(values[32:].reshape(36, 8, -1), values[None, :32], axis=1, equal_var=False).pvalue
    assert called.sum() > 2 * (stats.false_discovery_control(p_values.ravel()) <= 0.05).sum()
    assert ((found.low > 0) | (found.high < 0))[called].all()


def test_a_control_is_one_group_a_list_or_a_mapping(screen):
    result = screen[-1]
    assert_frame_equal(result.contrasts({"target": "t0"}), result.contrasts(CONTROLS))
    single = result.contrasts(CONTROLS[0]).query("guide == 'g7'").reset_index()
    expected = result.difference(("t1", "g7"), CONTROLS[0])
    assert_frame_equal(single[list(expected)], expected)
    for control, message in (({"target": ["t0", "t99"]}, "target = 't99'"), ([], "none"), (None, "name a control")):
        with pytest.raises(ValueError, match=message):
            result.contrasts(control)


def test_the_plot_marks_the_calls(screen):
    result = screen[-1]
    figure = result.plot_contrasts(CONTROLS)
    calls = result.contrasts(CONTROLS).query("false_sign <= 0.05")
    axes = figure.axes[0]
    columns, groups = ([x.get_text() for x in ticks] for ticks in (axes.get_xticklabels(), axes.get_yticklabels()))
    marked = {(groups[y], columns[x]) for x, y in zip(*axes.lines[0].get_data(), strict=True)}
    assert marked == set(zip(calls.target + ", " + calls.guide, calls.column, strict=True))


def test_sham_groups_give_no_calls():
    cells = pd.DataFrame(np.random.default_rng(0).poisson(np.geomspace(0.05, 5, 50), (400, 50))).add_prefix("gene")
    result = estimate_groups(cells.assign(sham=np.arange(400) // 20), by="sham")
    assert result.contrasts([0, 1]).false_sign.min() > 0.05


def test_false_signs_are_those_of_the_true_prior():
    random = np.random.default_rng(0)
    truth = random.normal(0, 3, (200, 20)) * (random.random((200, 20)) < 0.3)
    seen = truth + random.normal(size=truth.shape)
    # The posterior under a Gaussian prior with the truth's variance, as the mixed model would give it.
    kept = 2.7 / 3.7
    reach = lambda level: [torch.full(seen.shape, stats.norm.ppf((1 + level) / 2) * kept**0.5).double()] * 2  # noqa: E731
    found = Uncertain(torch.tensor(kept * seen), reach).false_sign().numpy()
    zero, other = 0.7 * stats.norm.pdf(seen), 0.3 * stats.norm.pdf(seen, scale=10**0.5)
    exact = (zero + other * stats.norm.cdf(-abs(seen) * 0.9**0.5)) / (zero + other)
    assert ((found <= 0.05) == (exact <= 0.05)).mean() > 0.97
    assert_rate_at_most(torch.tensor((truth * seen <= 0)[found <= 0.05]), 0.05)


def test_groups_too_few_to_borrow_have_contrasts_too():
    rows = pd.DataFrame(np.random.default_rng(0).normal([0, 3], size=(12, 2)), columns=["same", "moved"])
    with pytest.warns(GaussAdvWarning, match="too few groups"):
        result = estimate_groups(rows, advice=0 * rows[:1], scales="none")
    found = result.contrasts("advice")
    np.testing.assert_allclose(found.difference, result.to_frame()["mean"])
    assert found.false_sign[0] > 0.3 and found.false_sign[1] < 0.001


def test_marginal_means_average_the_groups_and_cover():
    rows, cells = crossed(100, 6)
    result = estimate_groups(rows, by=["a", "b"])
    margins, each = result.to_frame(by="a"), result.to_frame()
    assert list(margins) == ["a", "column", "n", "mean", "low", "high", "sd"] and (margins.n == 12).all()
    np.testing.assert_allclose(margins["mean"], each.groupby("a")["mean"].mean())
    assert_covers(margins, cells.groupby("a").x.mean())
    assert (margins.high - margins.low).mean() < 1.3 * 2 * 1.645 / 12**0.5
    assert_frame_equal(result.to_frame(by=["a", "b"]), each)
    with pytest.raises(ValueError, match="no column 'x'"):
        result.to_frame(by="x")


@pytest.fixture(scope="module")
def sparse():
    rows, cells = crossed(20, 10)
    lost = cells.sample(60, random_state=0).sort_index()
    return rows.drop(lost.index), lost, estimate_groups(rows.drop(lost.index), by=["a", "b"], groups=cells[["a", "b"]])


def test_groups_without_rows_follow_the_design(sparse):
    rows, lost, result = sparse
    frame = result.to_frame()[140:]
    assert frame[["a", "b"]].values.tolist() == lost[["a", "b"]].values.tolist() and (frame.n == 0).all()
    # Each has its own variance of 0.09, and the errors of two effects, from 7 and 14 means of variance 0.59.
    assert np.square(frame["mean"] - lost.x.to_numpy()).mean() < 2 * (0.09 + 0.59 / 7 + 0.59 / 14)
    assert_covers(frame, lost.x.to_numpy())
    without = estimate_groups(rows, by=["a", "b"])
    assert_frame_equal(result.to_frame()[:140], without.to_frame(), atol=0.05)
    assert (result.to_frame(by="a").n.sum()) == len(rows)
    with pytest.warns(GaussAdvWarning, match="not every 'a' has every 'b'"):
        without.to_frame(by="a")


def test_groups_without_rows_have_no_gaussian_and_are_stored(sparse, tmp_path):
    rows, lost, result = sparse
    assert len(result.covariances()) == len(result.sample(1)) == 140 and "60 group(s) have no rows" in str(result)
    with pytest.warns(GaussAdvWarning, match="no estimate for"):
        assert result.score(pd.concat([rows[:2], lost[:1]])).p_value.isna().tolist() == [False, False, True]
    result.save(tmp_path / "e.json")
    for again in (GroupEstimates.load(tmp_path / "e.json"), pickle.loads(pickle.dumps(result))):
        assert_frame_equal(again.to_frame(), result.to_frame())
        assert_frame_equal(again.to_frame(by="b"), result.to_frame(by="b"))


@pytest.mark.parametrize("source", ["table", "regressor", "model", "history"])
def test_groups_without_rows_get_their_own_advice(source, brief_fitting):
    random = np.random.default_rng(0)
    groups = pd.DataFrame({"g": range(30), "dose": np.linspace(-3, 3, 30)})
    rows, earlier = (pd.concat([groups[:-2]] * 3).assign(x=lambda x: random.normal(2 * x.dose, 0.5)) for _ in range(2))
    options = {
        "table": lambda: {"advice": groups.assign(x=2 * groups.dose)},
        "regressor": lambda: {"advice": LinearRegression(), "features": "dose"},
        "model": lambda: {"advice": Model.fit(earlier, "g", "dose", predictor=LinearRegression())},
        "history": lambda: {"history": earlier[["x"]]},
    }[source]()
    frame = estimate_groups(rows, by="g", columns="x", groups=groups, **options).to_frame()[-2:]
    expected = rows.x.mean() if source == "history" else 2 * groups.dose[-2:]
    np.testing.assert_allclose(frame["mean"], expected, atol=0.5)


@pytest.mark.parametrize(
    ("kept", "groups", "message"),
    [(2, [(9, 9)], "take the mixed model"), (9, pd.DataFrame({"a": [1]}), "no column 'b'"),
     (9, [(1, None)], "without a label in 'b'"), (9, [1, 2], "a label for each of 'a', 'b'")],
)  # fmt: skip
def test_groups_that_cannot_be_estimated_are_refused(kept, groups, message):
    with pytest.raises(ValueError, match=message):
        estimate_groups(crossed(3, 3)[0].loc[range(kept)], by=["a", "b"], groups=groups)


def test_stored_estimates_have_contrasts_and_margins():
    old, new = (GroupEstimates.load(FIXTURES / f"estimate-v{version}.json") for version in (6, 7))
    margins = old.to_frame(by=[])
    assert ((margins.low < margins["mean"]) & (margins["mean"] < margins.high)).all()
    frame = new.to_frame()
    assert frame.n.tolist() == [3] * 5 + [0]
    advised = [record["advised"][0] for key in ("groups", "empty") for record in new.as_file().content[key]]
    np.testing.assert_allclose(new.contrasts().difference, frame["mean"] - advised)


def test_the_shell_gives_what_python_does(gaussadv, tmp_path, monkeypatch, brief_fitting):
    monkeypatch.chdir(tmp_path)
    rows, cells = crossed(4, 3)
    rows = pd.concat([rows, rows.assign(x=np.nan)]).assign(judge=np.tile(rows.x.round(), 2)).drop(0)
    rows.to_csv("rows.csv", index=False)
    cells[["a", "b"]].to_csv("all.csv", index=False)
    flags = "--by a b --predictions x=judge --groups all.csv --marginal-by a --control a=1 b=0,1 --contrasts-plot c.svg"
    files = "--csv e.csv --marginal-csv m.csv --contrasts-csv c.csv"
    status, out, err = gaussadv("estimate", "rows.csv", *flags.split(), *files.split())
    assert status == 0 and "From the rows' predictions" in out and Path("c.svg").exists(), err
    result = estimate_groups(rows, by=["a", "b"], predictions={"x": "judge"}, groups=cells)
    for name, frame in zip(
        "emc", (result.to_frame(), result.to_frame(by="a"), result.contrasts([(1, 0), (1, 1)])), strict=True
    ):
        assert_frame_equal(pd.read_csv(f"{name}.csv"), frame, check_like=True)
    for flags, message in (("--control a=1", "goes with"), ("--marginal-by a", "together"), ("--predictions x", "=")):
        status, _, err = gaussadv("estimate", "rows.csv", "--by", "a", *flags.split())
        assert status and message in err
