import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from helpers import FIXTURES, normal
from sklearn.base import clone
from sklearn.datasets import load_digits, load_wine
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import cross_val_score
from sklearn.neighbors import NearestCentroid
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, check_estimator

from torch_gaussadv import FewShotClassifier, GroupEstimates, estimate_groups
from torch_gaussadv.errors import GaussAdvWarning
from torch_gaussadv.sklearn import AdvisedClassifier
from torch_gaussadv.training import calibrate

NAMES = list("abcd")
FEW = pytest.mark.filterwarnings("ignore:there are too few groups")


def table(labels, n=4, seed=0):
    """Rows, their labels, and each class's true mean."""
    means = pd.DataFrame(3 * normal(len(labels), 4).numpy(), labels, NAMES)
    rows = means.iloc[np.arange(len(labels)).repeat(n)] + normal(n * len(labels), 4, seed=seed + 1).numpy()
    return rows.reset_index(drop=True), pd.Series(rows.index), means


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_scikit_learns_own_checks():
    assert {result["status"] for result in check_estimator(AdvisedClassifier())} <= {"passed", "skipped"}
    check_dataframe_column_names_consistency("AdvisedClassifier", AdvisedClassifier(strict_names=True))


@pytest.mark.parametrize("labels", [["x", "=1", "z"], [30, -1, 7], [True, False], [2.0, 5.0, 1.0]])
def test_it_is_the_torch_module_with_labels_and_frames(labels):
    X, y, means = table(labels)
    fitted = AdvisedClassifier(dict(means[NAMES[::-1]].iterrows())).fit(X, y)
    codes, advice = np.searchsorted(sorted(labels), y), means.sort_index().to_numpy()
    expected = FewShotClassifier()(X.to_numpy(), codes, X.to_numpy(), advice).exp()
    others = [
        AdvisedClassifier(means).fit(pl.from_pandas(X), y.astype("category")),
        AdvisedClassifier(means).fit(X, y.astype(object)),
        pickle.loads(pickle.dumps(fitted)),
    ]
    for model in (fitted, *others):
        np.testing.assert_allclose(model.predict_proba(X[list("cabd")]), expected, atol=1e-12)
        assert model.classes_.tolist() == sorted(labels) and model.predict(X).tolist() == y.tolist()
    assert fitted.decision_function(X).shape == ((len(X),) if len(labels) == 2 else expected.shape)
    with pytest.warns(GaussAdvWarning, match="too few rows for a p-value below"):
        assert fitted.p_value(X + 100).max() == 1 / (len(X) + 1) < fitted.p_value(means).min()


def test_advice_adds_classes_and_may_lack_some():
    X, y, means = table(["cat", "dog", "elephant", "fox"])
    seen = y != "elephant"
    fitted = AdvisedClassifier(means.drop("cat")).fit(X[seen], y[seen])
    assert fitted.predict(means).tolist() == list(means.index)
    assert AdvisedClassifier(means).fit(X[:0], y[:0]).predict(means).tolist() == list(means.index)


@pytest.mark.filterwarnings("error")
def test_one_row_for_each_of_many_classes_gives_no_warning():
    X, y, _ = table(list(range(40)), 1)
    assert AdvisedClassifier().fit(X, y).score(X, y) > 0.8


def test_priors_multiply_the_odds():
    X, y, _ = table(["a", "b"])
    equal, given, counted = (
        AdvisedClassifier(priors=x).fit(X[1:], y[1:]) for x in ("equal", {"a": 1, "b": 9}, "counts")
    )
    np.testing.assert_allclose(given.decision_function(X) - equal.decision_function(X), np.log(9))
    np.testing.assert_allclose(counted.priors_, [4 / 9, 5 / 9])


@pytest.mark.parametrize("advised", [False, True])
def test_a_calibration_is_matched_by_name_and_survives_cloning(advised, brief_fitting):
    X, y, means = table(list(range(12)), 6)
    calibration = calibrate([rows for _, rows in X.groupby(y)], means + 0.5 if advised else None)
    model = AdvisedClassifier(means if advised else None, calibration=calibration)
    expected = clone(model).fit(X, y).predict_proba(X)
    np.testing.assert_allclose(model.fit(X[list("dbca")], y).predict_proba(X), expected, atol=1e-8)
    assert cross_val_score(model, X, y, cv=2).min() > 0.7
    with pytest.raises(ValueError, match="this calibration was learned"):
        AdvisedClassifier(None if advised else means, calibration=calibration).fit(X, y)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"advice": np.zeros((2, 4))}, "must map labels to vectors"),
        ({"advice": {"cat": [1, 2]}}, "advice for 'cat' must have a number for each of the 4"),
        ({"advice": {"cat": [1, 2, np.nan, 4]}}, "advice for 'cat' must be finite"),
        ({"advice": {"Cat ": np.zeros(4)}}, "label 'Cat ' where y has 'cat'"),
        ({"advice": {0: np.zeros(4)}}, "label 0 is of another type"),
        ({"advice": pd.DataFrame(np.zeros((2, 4)), ["cat", "cat"])}, "more than once"),
        ({"calibration": "file.safetensors"}, "Calibration.load"),
        ({"priors": [0.5, 0.5]}, "priors, if not a mapping"),
        ({"priors": {"cat": 1}}, "no weight for the class 'dog'"),
        ({"priors": {"cat": 1, "dog": 0}}, "positive"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        AdvisedClassifier(**options).fit(*table(["cat", "dog"])[:2])


@pytest.mark.filterwarnings("ignore:self.within_class_std_dev_")
@pytest.mark.parametrize("load", [load_digits, load_wine])
def test_it_keeps_up_with_the_usual_rules_on_real_tables(load):
    X, y = load(return_X_y=True)
    models = [AdvisedClassifier(), NearestCentroid(), LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto")]
    scores = []
    for seed in range(12):
        chosen = pd.Series(y).groupby(y).sample(4, random_state=seed).index
        scores.append([m.fit(X[chosen], y[chosen]).score(*(np.delete(x, chosen, 0) for x in (X, y))) for m in models])
    leads = np.array(scores)[:, :1] - np.array(scores)[:, 1:]
    assert (leads.mean(0) > -2 * leads.std(0) / 12**0.5).all()


@FEW
def test_estimate_groups_classifies_with_the_same_code():
    X, y, _ = table(["x", "y", "z"])
    queries = pd.DataFrame(3 * normal(300, 4, seed=7).numpy(), columns=NAMES)
    result = estimate_groups(X.assign(site=y), by="site", scales="none")
    assert result.classify(queries).tolist() == AdvisedClassifier().fit(X, y).predict(queries).tolist()
    assert result.classify(queries[:2].mask(queries.index[:2].to_numpy()[:, None] == [1] * 4)).isna().tolist() == [
        False,
        True,
    ]


@FEW
def test_estimate_groups_classifies_despite_gaps_weights_and_outliers():
    X, y, means = table(["x", "y", "z"], 12)
    X.iloc[1, 0], X.iloc[2], X.iloc[13] = np.nan, 1e6, -500
    rows = X.assign(site=y, w=(X.index != 13) * 2.0)
    result = estimate_groups(rows, by="site", scales="none", weights="w", robust=True)
    torch.testing.assert_close(result.classifier.means, torch.tensor(means.to_numpy()), atol=1, rtol=0)
    assert result.classify(means.assign(b=np.nan)).tolist() == list(means.index)


@pytest.mark.parametrize("version", [4, 5])
def test_stored_estimates_classify_their_own_means(version):
    result = GroupEstimates.load(FIXTURES / f"estimate-v{version}.json")
    centres = pd.DataFrame(result.scales.invert(result.estimate.mean).numpy(), columns=result.columns)
    assert result.classify(centres).tolist() == result.groups.site.tolist()


def test_p_values_from_one_row_a_class_come_with_a_warning():
    rows = np.random.default_rng(0).normal(size=(8, 5))
    with pytest.warns(GaussAdvWarning, match="one row a class"):
        AdvisedClassifier().fit(rows, np.arange(8)).p_value(rows)


def test_a_name_that_lost_its_underscores_is_not_a_new_class():
    with pytest.raises(ValueError, match="'lost card' where y has 'lost_card'"):
        AdvisedClassifier({"lost card": np.zeros(2)}).fit(np.eye(2), ["lost_card", "other"])
