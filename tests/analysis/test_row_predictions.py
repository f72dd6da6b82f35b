"""A prediction in every row, and the truth in a few."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import assert_rate_at_most
from pandas.testing import assert_frame_equal
from scipy import stats

from torch_gaussadv import GaussAdvWarning, estimate_groups

TOLD = {"truth": "judge"}


def judged(n_groups=100, n=5, size=100, seed=0):
    """Within a group, the judge explains 0.8 of the variance. Its mean is off by 1, give or take 0.3."""
    random = np.random.default_rng(seed)
    means, bias = random.normal(0, 1, n_groups), random.normal(1, 0.3, n_groups)
    shared, own = random.normal(size=(2, n_groups, size))
    truth = np.where(np.arange(size) < n, means[:, None] + shared + own / 2, np.nan)
    columns = {"g": np.arange(n_groups).repeat(size), "truth": truth, "judge": (means + bias)[:, None] + shared}
    return pd.DataFrame({name: x.ravel() for name, x in columns.items()}), means


def fitted(rows, **options):
    return estimate_groups(rows, by="g", **{"predictions": TOLD, "refine": False} | options).to_frame()


def error(frame, means):
    return np.square(frame["mean"] - means).mean()


def missed(frame, means):
    return torch.tensor(((means < frame.low) | (means > frame.high)).to_numpy())


def test_predictions_bring_the_error_near_that_of_the_true_model():
    rows, means = judged(300)
    frame = fitted(rows)
    # The group's bias has a prior variance of about 0.083 and a noise of 0.25 / 5; the judge's mean adds 1 / 100.
    least = 1 / (1 / 0.083 + 1 / 0.05) + 0.01
    assert error(frame, means) < least * (1 + 4 * (2 / 300) ** 0.5)
    assert_rate_at_most(missed(frame, means), 0.1)
    assert (frame.n == 5).all() and frame.sd.mean() == pytest.approx(1.25**0.5, rel=0.1)


def test_the_units_and_the_sign_of_the_predictions_do_not_matter():
    rows, _ = judged(30)
    assert_frame_equal(fitted(rows.assign(judge=-7 - 100 * rows.judge)), fitted(rows), atol=0.02, rtol=0)


@pytest.mark.parametrize("useless", ["noise", "constant"])
def test_useless_predictions_cost_next_to_nothing(useless):
    rows, means = judged(200, size=30)
    rows["judge"] = np.random.default_rng(1).normal(size=len(rows)) if useless == "noise" else 1.0
    assert error(fitted(rows), means) < 1.05 * error(fitted(rows.dropna()[["g", "truth"]], predictions=None), means)


def test_predictions_of_the_labelled_rows_alone_promise_nothing_more():
    rows, means = judged(300, size=5)
    assert_rate_at_most(missed(fitted(rows), means), 0.1)


def test_a_group_without_labels_rests_on_its_predictions():
    rows, means = judged(200)
    rows.loc[rows.g >= 100, "truth"] = np.nan
    frame = fitted(rows)[100:]
    assert frame.g.tolist() == list(range(100, 200)) and (frame.n == 0).all()
    assert error(frame, means[100:]) < 0.093 * (1 + 4 * (2 / 100) ** 0.5)
    assert_rate_at_most(missed(frame, means[100:]), 0.1)


def test_one_group_gets_the_regression_estimator():
    rows, _ = judged(1, n=200, size=5000)
    result = estimate_groups(rows[["truth", "judge"]], predictions=TOLD)
    (row,) = result.to_frame().itertuples()
    known = rows.dropna()
    line = stats.linregress(known.judge, known.truth)
    assert row.mean == pytest.approx(line.intercept + line.slope * rows.judge.mean(), abs=1e-3)
    variance = (known.truth - line.slope * known.judge).var() / 200 + line.slope**2 * rows.judge.var() / 5000
    assert (row.high - row.low) / 2 == pytest.approx(stats.t.ppf(0.95, 199) * variance**0.5, rel=0.01)
    assert "prediction-powered t intervals" in str(result)


def test_a_judge_that_agrees_with_a_few_labels_is_not_taken_for_perfect():
    judge = np.tile([0.0, 1.0], 5000)
    rows = pd.DataFrame({"judge": judge, "truth": np.where(np.arange(len(judge)) < 20, judge, np.nan)})
    (row,) = estimate_groups(rows, predictions=TOLD).to_frame().itertuples()
    # Twenty agreements happen one time in three if 5% of the rows differ.
    assert row.low < 0.45 and row.high > 0.55


def test_verdicts_may_be_booleans_or_words():
    rows = judged(6, size=20)[0]
    rows = rows.assign(truth=np.heaviside(rows.truth, 0), judge=1 * (rows.judge > 1))
    worded = rows.assign(truth=rows.truth.astype("boolean"), judge=np.where(rows.judge, "Yes", "no"))
    assert_frame_equal(fitted(worded), fitted(rows))
    with pytest.raises(ValueError, match="row 3, column 'judge': 'maybe'"):
        fitted(worded.assign(judge=worded.judge.mask(rows.index == 2, "maybe")))


def test_among_too_few_groups_one_without_labels_fails_alone():
    rows = judged(3)[0]
    with pytest.warns(GaussAdvWarning, match="own true values alone|predictions alone"):
        result = estimate_groups(rows.assign(truth=rows.truth.where(rows.g < 2)), by="g", predictions=TOLD)
    assert result.groups.g.tolist() == [0, 1] and result.failures.g.tolist() == [2]


def test_the_contrast_with_the_advice_is_the_judges_bias_and_new_rows_are_filled():
    rows, means = judged(30)
    result = estimate_groups(rows.assign(other=rows.index % 7), by="g", predictions=TOLD)
    assert result.columns == ["truth", "other"]
    found = result.contrasts().set_index("column")
    bias = result.to_frame().query("column == 'truth'")["mean"].to_numpy() - rows.groupby("g").judge.mean()
    np.testing.assert_allclose(found.difference["truth"], bias)
    assert found.false_sign["truth"].median() < 0.01 and found.false_sign["other"].isna().all()
    assert result.fill(rows.assign(other=1)).truth.notna().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"predictions": "judge"}, "must map a column"),
        ({"predictions": {"truth": np.zeros(3)}}, "must name columns"),
        ({"predictions": {"truth": "judg"}}, "did you mean 'judge'"),
        ({"predictions": {"truth": "truth"}}, "both predicted and a prediction"),
        ({"predictions": {"truth": "g"}}, "also names groups"),
        ({"predictions": TOLD, "exclude": "truth"}, "exclude"),
        ({"predictions": TOLD, "features": "g"}, "go with no other"),
        ({"advice": "judge"}, "predictions="),
        ({"advice": TOLD}, "predictions="),
        ({"advice": pd.Series(np.zeros(50), name="truth")}, "predictions="),
        ({"advice": np.zeros(50)}, "predictions="),
        ({"advice": judged(5, size=10)[0].fillna(0)}, "predictions="),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        estimate_groups(judged(5, size=10)[0], by="g", **options)


@pytest.mark.parametrize("seed", [0, 2])
def test_one_large_label_does_not_take_its_group_to_zero(seed):
    random = np.random.default_rng(seed)
    logs = random.normal(2, 0.7, (30, 1)) + random.normal(0, 1.2, (30, 200))
    truth, judge = np.exp(logs), np.exp(logs + random.normal(0, 0.4, logs.shape))
    # The judge overrates one labelled row so far that the group's corrected mean is about zero.
    truth[0, 0], judge[0, 0] = 2 * truth[0].mean(), 8 * truth[0].mean()
    labelled = np.where(np.arange(200) < 5, truth, np.nan)
    frame = fitted(pd.DataFrame({"g": np.arange(30).repeat(200), "truth": labelled.ravel(), "judge": judge.ravel()}))
    mean = truth[0].mean()
    assert mean / 5 < frame["mean"][0] and mean < frame.high[0] < 10 * mean


@pytest.mark.parametrize("row", [0, 50], ids=["labelled", "unlabelled"])
def test_robust_cuts_a_wild_prediction(row):
    rows, _ = judged(30)
    wild = fitted(rows.assign(judge=rows.judge.mask(rows.index == row, 2345.6)), robust=True)
    # It is cut to the largest of the others, about 6 above the group's mean, and is one of at least five rows.
    assert (wild["mean"] - fitted(rows)["mean"]).abs().max() < 6 / 5
