import json
import math
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from helpers import assert_rate_at_most
from pandas.testing import assert_frame_equal
from scipy import special, stats

from torch_gaussadv import Basis, GaussAdvWarning, GroupEstimates, Model, TestAndOptimize, estimate_groups
from torch_gaussadv.analysis import across

COLUMNS = ["level", "conc", "count", "share", "far"]
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
FEW = pytest.mark.filterwarnings("ignore:there are too few groups")


def table(n_groups, sizes, seed=0):
    """Rows and their groups' true means. In ``far``, the groups lie far apart; ``depth`` predicts the other columns."""
    random = np.random.default_rng(seed)
    depth = random.normal(size=n_groups)
    centres = 0.6 * depth[:, None] + 0.2 * random.normal(size=(n_groups, 5))
    centres[:, 4] = 100 * random.normal(size=n_groups)
    owner = np.arange(n_groups).repeat(sizes)
    z = centres[owner] + 0.8 * random.normal(size=(len(owner), 5))
    cells = [z[:, 0], np.exp(z[:, 1]), random.poisson(np.exp(1 + z[:, 2])), special.expit(2 * z[:, 3]), z[:, 4]]
    shares = special.expit(2 * (centres[:, 3, None] + 0.8 * NODES)) @ WEIGHTS / WEIGHTS.sum()
    means = [centres[:, 0], np.exp(centres[:, 1] + 0.32), np.exp(centres[:, 2] + 1.32), shares, centres[:, 4]]
    rows = pd.DataFrame({"site": owner, "depth": depth[owner], **dict(zip(COLUMNS, cells, strict=True))})
    return rows, pd.DataFrame(dict(zip(COLUMNS, means, strict=True))).rename_axis("site")


def wide(result, name, level=0.9):
    return result.to_frame(level).pivot(index="site", columns="column", values=name)[result.columns]


def relative_error(mean, rows, truth):
    """Over the plain mean's. The spread of a skewed column grows with its mean."""
    size = truth.assign(level=1, share=1, far=1)
    plain = rows.groupby("site")[COLUMNS].mean()
    return np.sqrt((((mean - truth) / size) ** 2).mean() / (((plain - truth) / size) ** 2).mean())


def assert_possible(frame):
    assert (frame[["conc", "count", "share"]] >= 0).all(axis=None) and (frame.share <= 1).all()


@pytest.fixture(scope="module")
def many():
    rows, truth = table(400, np.arange(400) % 4 + 1)
    state = torch.get_rng_state()
    result = estimate_groups(rows, by="site")
    assert torch.equal(state, torch.get_rng_state())
    return rows, truth, result


@pytest.fixture
def briefly(brief_fitting, monkeypatch):
    monkeypatch.setattr(across, "_FOLDS", 3)


def test_the_frame_is_labelled_and_its_means_are_arithmetic_and_better(many):
    rows, truth, result = many
    frame = result.to_frame()
    assert list(frame) == ["site", "column", "n", "mean", "low", "high", "sd"] and frame.site.dtype == rows.site.dtype
    assert frame.n.tolist() == rows.groupby("site").size().repeat(5).tolist()
    assert result.report.scale.tolist() == ["none", "log", "log", "logit", "none"] and "'depth'" in result.notes[0]
    errors = relative_error(wide(result, "mean"), rows, truth)
    assert (errors[:4] < 0.85).all() and errors.far < 1.02
    # The median of a row is 27% below its mean.
    assert wide(result, "mean").conc.mean() / truth.conc.mean() == pytest.approx(1, abs=0.08)
    assert (wide(result, "sd").conc / truth.conc).median() == pytest.approx(math.sqrt(math.expm1(0.64)), rel=0.25)
    assert result.estimate.mean.shape == (400, 5) and result.estimate.columns == tuple(COLUMNS)


@pytest.mark.parametrize("level", [0.8, 0.95])
def test_intervals_of_means_and_of_differences_cover(many, level):
    _, truth, result = many
    low, high = wide(result, "low", level), wide(result, "high", level)
    assert_possible(pd.concat([low, high]))
    pairs = [result.difference(i, i + 200, level).set_index("column") for i in range(200)]
    gaps = truth.iloc[:200].to_numpy() - truth.iloc[200:].to_numpy()
    beyond = np.array([(gap < x.low) | (gap > x.high) for gap, x in zip(gaps, pairs, strict=True)])
    for missed in (((truth < low) | (truth > high)).to_numpy(), beyond):
        for column in missed.T:
            assert_rate_at_most(torch.tensor(column), 1 - level)
        assert missed.mean() > (1 - level) / 5
    assert pairs[0].difference.tolist() == (wide(result, "mean").loc[0] - wide(result, "mean").loc[200]).tolist()


def test_the_report_tracks_the_truth_and_says_where_nothing_is_saved(many):
    rows, truth, result = many
    report = result.report.set_index("column")
    assert report.advice.tolist() == ["helps"] * 4 + ["saves nothing"]
    errors = relative_error(wide(result, "mean"), rows, truth)
    assert report.error.mean() == pytest.approx(errors.mean(), abs=0.05) and abs(report.error.far - errors.far) < 0.01
    assert report.coverage.between(0.85, 0.95).all()
    assert "no clear saving in 'far'" in " ".join(str(result).split()) and str(result).count("\n") < 30


def test_filled_and_sampled_cells_are_possible_and_unbiased(many):
    rows, _, result = many
    new = table(400, 5)[0].set_axis(np.arange(2000)[::-1])
    hidden = np.random.default_rng(1).random((2000, 5)) < 0.3
    gappy = new.assign(**new[COLUMNS].mask(hidden)).convert_dtypes()
    filled = result.fill(gappy)
    assert_frame_equal(filled.mask(gappy.isna()), gappy)
    assert filled.notna().all(axis=None) and filled.conc[hidden[:, 1]].mean() == pytest.approx(
        new.conc.mean(), rel=0.15
    )
    drawn = result.sample(10, seed=1)
    assert_possible(pd.concat([filled, drawn]))
    assert (drawn["count"] % 1 == 0).all() and drawn.site.tolist() == np.arange(400).repeat(10).tolist()
    assert drawn.equals(result.sample(10, seed=1)) and not drawn.equals(result.sample(10, seed=2))


def test_scores_are_densities_in_own_units_and_find_a_rows_group(many):
    rows, _, result = many
    # With the same seed, the first row is the same.
    new = table(400, 5)[0][1:]
    scored = result.score(new)
    assert scored.attrs["notes"] == [] and "made from 20 of these rows" in result.score(rows[:20]).attrs["notes"][0]
    assert_rate_at_most(torch.tensor(scored.p_value.to_numpy() < 0.05), 0.05)
    odd = result.score(new[:2].assign(conc=[1e6, -1]))
    assert (odd.p_value < 0.01).all() and odd.most_to_blame.tolist() == ["conc", "conc"]
    grid = np.geomspace(1e-4, 1e4, 400)
    alone = result.score(pd.DataFrame({"site": 3, "conc": grid}), exclude=["level", "count", "share", "far"])
    assert np.trapezoid(np.exp(alone.log_prob), grid) == pytest.approx(1, abs=0.01)


def test_a_saved_result_gives_the_same_answers(many, tmp_path):
    rows, _, result = many
    result.save(tmp_path / "r.json")
    result.save(tmp_path / "r.csv", 0.8)
    assert_frame_equal(pd.read_csv(tmp_path / "r.csv"), result.to_frame(0.8))
    gappy = rows[:40].assign(conc=np.nan)
    for again in (GroupEstimates.load(tmp_path / "r.json"), pickle.loads(pickle.dumps(result))):
        assert_frame_equal(again.to_frame(0.7), result.to_frame(0.7))
        assert_frame_equal(again.report, result.report)
        assert_frame_equal(again.fill(gappy), result.fill(gappy))
        assert_frame_equal(again.score(gappy), result.score(gappy))
        assert all(again.classify(x).equals(result.classify(x)) for x in (rows, gappy))
    record = json.loads((tmp_path / "r.json").read_text(encoding="utf-8"))["groups"][7]
    np.testing.assert_allclose(np.sqrt(np.diag(record["covariance"])), wide(result, "sd").loc[7])


@FEW
def test_few_groups_get_the_plain_answer_and_are_told():
    rows = table(3, [6, 8, 1])[0]
    with pytest.warns(GaussAdvWarning, match="too few groups.*plain answer"):
        result = estimate_groups(rows, by="site", scales={"conc": "log"})
    by_site = rows.groupby("site")[COLUMNS]
    assert_frame_equal(wide(result, "mean"), by_site.mean(), check_names=False)
    limits = stats.t.interval(0.9, [5, 7], by_site.mean().level[:2], by_site.sem().level[:2])
    np.testing.assert_allclose([wide(result, end).level[:2] for end in ("low", "high")], limits)
    assert wide(result, "low").loc[2].isna().all() and result.difference(0, 2).low.isna().all()
    assert wide(result, "sd").isna().sum(axis=1).tolist() == [0, 0, 5]
    assert "plain answer" in str(result) and set(result.report.advice) == {"no advice"}


@FEW
def test_plain_intervals_of_skewed_rows_and_of_their_differences_cover():
    # All groups are one unit, so none has anyone to learn from.
    rows, truth = table(400, 8, seed=2)
    result = estimate_groups(rows.assign(day=1), by="site", unit="day")
    for column in ((truth < wide(result, "low")) | (truth > wide(result, "high"))).to_numpy().T:
        assert_rate_at_most(torch.tensor(column), 0.1)
    pairs = [result.difference(i, i + 200) for i in range(200)]
    gaps = truth.iloc[:200].to_numpy() - truth.iloc[200:].to_numpy()
    for column in np.array([(gap < x.low) | (gap > x.high) for gap, x in zip(gaps, pairs, strict=True)]).T:
        assert_rate_at_most(torch.tensor(column), 0.1)


@FEW
def test_every_kind_of_table_gives_the_same(tmp_path):
    rows = table(3, 5)[0].assign(conc=lambda x: x.conc.mask(x.index == 2), note="x")
    rows.to_csv(tmp_path / "t.csv", index=False)
    expected = estimate_groups(rows, by="site")
    shuffled = rows.set_index("site")[["note", *COLUMNS, "depth"]]
    for source in (
        pl.from_pandas(rows),
        pa.Table.from_pandas(rows),
        tmp_path / "t.csv",
        shuffled,
        rows.convert_dtypes(),
    ):
        result = estimate_groups(source, by=["SITE"])
        assert_frame_equal(result.to_frame(), expected.to_frame(), check_dtype=False)
        assert result.fill(source).conc.iloc[2] == pytest.approx(expected.fill(rows).conc[2])


@FEW
def test_labels_keep_their_types_and_stay_text(tmp_path):
    rows = table(2, 4)[0].rename(columns={"level": "<i>$x$"})
    rows = rows.assign(site=pd.Categorical(["<b>$", "=1+1"]).repeat(4), day=pd.Timestamp("2024-05-01"))
    result = estimate_groups(rows, by=["site", "day"])
    assert result.to_frame().dtypes[:2].tolist() == rows.dtypes[["site", "day"]].tolist()
    assert len(result.difference(("<b>$", rows.day[0]), {"day": rows.day[0], "site": "=1+1"})) == 5
    assert list(result.classify(rows)) == ["site", "day"]
    assert "&lt;b&gt;" in result._repr_html_() and "<i>" not in result._repr_html_()
    result.save(tmp_path / "r.csv")
    assert "'=1+1" in (tmp_path / "r.csv").read_text(encoding="utf-8")
    figure = result.plot(columns=["conc", "<i>$x$"], groups=list(result.groups.itertuples(index=False)))
    figure.savefig(tmp_path / "p.png")
    axes = figure.axes[0]
    assert axes.get_title() == "conc" and "=1+1" in axes.get_yticklabels()[1].get_text()
    np.testing.assert_allclose(axes.lines[0].get_xdata(), rows.groupby("site").conc.mean())
    with pytest.raises(ValueError, match="no group 'north'"):
        result.difference("north", "south")


def test_bad_groups_fail_alone_and_outliers_and_weights_are_heeded(briefly):
    rows, truth = table(14, 10)
    rows = rows.astype({"level": object, "site": float}).assign(w=1.0)
    rows.loc[0, "level"], rows.loc[[10, 50], "site"], rows.loc[20, "conc"], rows.loc[30:39, "w"] = (
        "oops",
        None,
        1e9,
        2.5,
    )
    with pytest.warns(GaussAdvWarning) as caught:
        result = estimate_groups(rows, by="site", weights="w", robust=True)
    assert ["without a group" in str(x.message) for x in caught] == [True, False]
    assert result.columns == COLUMNS
    assert result.failures.site.tolist() == [0] and "'oops'" in result.failures.reason[0]
    assert wide(result, "n").conc[:3].tolist() == [9, 10, 25]
    assert wide(result, "high").conc[2] < 4 * truth.conc[2]
    with pytest.raises(ValueError, match="has no estimate.*oops"):
        result.difference(0, 1)


def test_good_predictions_pay_and_useless_ones_cost_nothing(briefly, tmp_path):
    rows, truth = table(100, 3, seed=3)
    useless = truth.sample(frac=1, random_state=0).set_axis(truth.index)
    useless.to_csv(tmp_path / "p.csv")
    bad = estimate_groups(rows, by="site", advice=tmp_path / "p.csv")
    assert relative_error(wide(bad, "mean"), rows, truth).max() < 1.05
    with pytest.warns(GaussAdvWarning, match="lacks a prediction for 'site=0'"):
        good = estimate_groups(rows, by="site", advice=truth[:0:-1][COLUMNS[::-1]])
    assert relative_error(wide(good, "mean"), rows, truth).max() < 0.6
    assert (good.estimate.basis == Basis.CALIBRATION).all()


def test_features_pay_for_groups_of_any_size(briefly, many):
    rows, truth, pooled = many
    result = estimate_groups(rows, by="site", features="depth", predictor="linear", epochs=4, progress=False)
    errors = [relative_error(wide(x, "mean"), rows, truth)[:4].mean() for x in (result, pooled)]
    assert errors[0] < 0.9 * errors[1]


def test_a_groups_own_unit_is_left_out_of_its_prior():
    # Each unit is two copies of one group. A prior that had seen the twin would confirm that group's mean.
    rows = table(24, 3)[0][["site", "level"]]
    twins = pd.concat([rows.assign(twin=twin) for twin in "ab"])
    alone, result = estimate_groups(rows, by="site"), estimate_groups(twins, by=["site", "twin"], unit="site")
    plain, found = rows.groupby("site")["level"].mean().to_numpy(), result.to_frame().query("twin == 'a'")
    assert np.std(found["mean"] - plain) > 0.7 * np.std(alone.to_frame()["mean"] - plain)
    widths = [(x.high - x.low).mean() for x in (found, alone.to_frame())]
    assert widths[0] == pytest.approx(widths[1], rel=0.1)


def test_a_model_advises_in_own_units_and_knows_its_rows(briefly, tmp_path):
    earlier, (rows, truth) = table(60, 8, seed=4)[0], table(100, 2, seed=5)
    Model.fit(earlier, by="site", features=["depth"], predictor="linear", epochs=4, progress=False).save(tmp_path / "m")
    model = Model.load(tmp_path / "m")
    advice = model.advise({"depth": 0.0})
    assert advice.mean[1:4].tolist() == pytest.approx([math.exp(0.34), math.exp(1.34), 0.5], rel=0.25)
    assert TestAndOptimize()(rows[COLUMNS][:2], advice).basis == Basis.CALIBRATION
    result = estimate_groups(rows[rows.columns[::-1]], by="site", advice=tmp_path / "m")
    assert relative_error(wide(result, "mean"), rows, truth)[COLUMNS[:4]].mean() < 0.75
    negative = estimate_groups(rows[:8].assign(conc=-rows.conc), by="site", advice=model)
    assert "outside the range" in negative.notes[0] and (wide(negative, "low").conc < 0).all()
    with pytest.warns(GaussAdvWarning, match="same rows.*site=0"):
        assert estimate_groups(earlier[:16], by="site", advice=model).reused.all()


def test_a_group_far_above_the_others_is_not_pulled_down():
    random = np.random.default_rng(0)
    rows = pd.DataFrame(np.exp(random.normal(size=(120, 1)) + 0.3 * random.normal(size=(120, 2))))
    rows.loc[:2] *= [1, 20]
    frame = estimate_groups(rows.assign(site=np.arange(120) // 3), by="site").to_frame()
    assert frame["mean"][1] == pytest.approx(rows[1][:3].mean(), abs=0.2 * frame.sd[1] / math.sqrt(3))


def test_a_small_count_among_thousands_stays_small_and_positive(briefly):
    random = np.random.default_rng(0)
    counts = random.poisson(random.uniform(1000, 9000, 20).repeat(5) * random.lognormal(0, 0.3, 100))
    earlier = pd.DataFrame({"site": np.arange(20).repeat(5), "count": counts})
    small = pd.DataFrame({"site": 99, "count": [3, 2, 4]})
    for result in (
        estimate_groups(pd.concat([earlier, small]), by="site"),
        estimate_groups(small, by="site", advice=Model.fit(earlier, by="site")),
        estimate_groups(small, by="site", history=earlier),
    ):
        last = result.to_frame().iloc[-1]
        assert 0 < last.low < 2.5 < last["mean"] < 3.6 < last.high < 10


@FEW
def test_an_earlier_result_advises_on_its_scales():
    earlier = estimate_groups(table(30, 100)[0].assign(day=1), by="site", unit="day")
    rows, truth = table(30, 2)
    result = estimate_groups(rows[::-1], by="site", advice=earlier, exclude="depth")
    assert result.scales.names == earlier.scales.names and result.scales.mapped.any()
    assert relative_error(wide(result, "mean"), rows, truth).mean() < 0.8


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"by": "sight"}, "no column 'sight'"),
        ({"columns": ["site"]}, "also names groups"),
        ({"features": {"depth": 1}}, "only go with a model"),
        ({"features": "depth", "advice": pd.DataFrame({"site": [0]})}, "neither a history nor other advice"),
        ({"advice": pd.DataFrame({"site": [0], "conc": [1]})}, "no advice on the column"),
        ({"advice": pd.DataFrame({"site": [0, 0], "conc": [1, 1]}), "columns": "conc"}, "row 2.*advice already"),
        ({"advice": pd.DataFrame({"site": [0]}), "history": pd.DataFrame()}, "not both"),
    ],
)
def test_bad_arguments_name_their_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        estimate_groups(table(3, 3)[0], **{"by": "site"} | arguments)


@FEW
@pytest.mark.parametrize("by", [None, "site"])
@pytest.mark.parametrize("asked", [{}, {"epsilon": 0.3}, {"delta": 0.05}])
def test_a_certificate_is_spoken_of_only_when_asked_for(by, asked, tmp_path):
    random = np.random.default_rng(0)
    rows = pd.DataFrame(random.normal(size=(6000, 2)), columns=["a", "b"]).assign(site=np.arange(6).repeat(1000))
    rows.loc[:999, "a"] = random.standard_t(3, 1000)
    result = estimate_groups(rows, by, columns=["a", "b"], **asked)
    result.save(tmp_path / "r.json")
    for text in (repr(result), result._repr_html_(), repr(GroupEstimates.load(tmp_path / "r.json"))):
        assert ("bound" in text.lower() or "certif" in text.lower()) == bool(asked)
    content = result.to_json()
    assert (content["epsilon"], content["delta"]) == (asked.get("epsilon", 0.1), 0.05)
    assert "tv_bound" in (content["groups"][1] if by else content)


def test_dependent_rows_get_a_note_without_a_certificate():
    walks = np.random.default_rng(0).normal(size=(6, 300, 2)).cumsum(1)
    rows = pd.DataFrame(walks.reshape(-1, 2), columns=["a", "b"]).assign(site=np.arange(6).repeat(300))
    (note,) = (x for x in estimate_groups(rows, "site").notes if "not independent" in x)
    assert "intervals may be too narrow" in note and "bound" not in note


@pytest.mark.parametrize("n_groups", [12, 40, 41, 100])
def test_the_plot_sorts_the_groups_and_counts_those_left_out(n_groups):
    result = estimate_groups(table(n_groups, 3)[0], "site", columns=["far", "level"])
    means = wide(result, "mean").sort_values("far", ascending=False)
    labels, drawn = list(map(str, means.index)), means.to_numpy()
    if n_groups > 40:
        labels[20:-20] = [f"({n_groups - 40} left out)"]
        drawn = np.vstack([drawn[:20], [np.nan] * 2, drawn[-20:]])
    figure = result.plot(columns=["far", "level"])
    assert [x.get_text() for x in figure.axes[0].get_yticklabels()] == labels
    np.testing.assert_array_equal(np.stack([axes.lines[0].get_xdata() for axes in figure.axes], 1), drawn)
    assert (f"{n_groups - 40} of {n_groups}" in figure.subfigs[0].get_suptitle()) == (n_groups > 40)
    chosen = result.plot(groups=[3, 1, 2]).axes[0]
    assert [x.get_text() for x in chosen.get_yticklabels()] == ["3", "1", "2"]


def test_a_row_without_data_is_filled_with_the_mean_that_is_shown():
    rows = table(30, 3)[0][["site", "level", "conc"]]
    result = estimate_groups(rows, "site")
    filled = result.fill(pd.DataFrame({"site": [7, 2, 2], "level": [np.nan, np.nan, 1.0], "conc": np.nan}))
    np.testing.assert_allclose(filled[["level", "conc"]][:2], wide(result, "mean").loc[[7, 2]])
    assert filled.level[2] == 1 and "estimate's mean" in filled.attrs["notes"][0]
