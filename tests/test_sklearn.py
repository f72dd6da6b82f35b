import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from helpers import assert_rate_at_most, calibration_for, normal, problem, random_covariance, standard
from scipy import spatial, stats
from sklearn import config_context
from sklearn.base import clone as sklearn_clone
from sklearn.datasets import load_digits
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import VotingClassifier
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import cross_val_predict
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, check_estimator
from torch.testing import assert_close

from torch_gaussadv import GaussAdvWarning, TestAndOptimize
from torch_gaussadv.gaussians.divergences import total_variation
from torch_gaussadv.sklearn import AdvisedClassifier, AdvisedCovariance


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
# Those checks fit sorted and uniform rows.
@pytest.mark.filterwarnings("ignore::torch_gaussadv.errors.ModelMismatchWarning")
@pytest.mark.parametrize("options", [{}, {"allow_missing": True, "robust": True}, {"assume_centered": True}])
def test_scikit_learns_own_checks(options):
    assert {result["status"] for result in check_estimator(AdvisedCovariance(**options))} <= {"passed", "skipped"}
    check_dataframe_column_names_consistency("AdvisedCovariance", AdvisedCovariance(strict_names=True, **options))


def test_attributes_and_scores():
    rows, advice = problem()
    fitted = AdvisedCovariance(advice_mean=advice.mean.numpy(), advice_covariance=advice.covariance.numpy()).fit(
        rows.numpy()
    )
    np.testing.assert_allclose(fitted.covariance_, TestAndOptimize()(rows, advice).covariance)
    np.testing.assert_allclose(fitted.precision_ @ fitted.covariance_, np.eye(4), atol=1e-12)
    x = rows.numpy()
    assert fitted.score(x) == pytest.approx(
        stats.multivariate_normal(fitted.location_, fitted.covariance_).logpdf(x).mean()
    )
    assert fitted.mahalanobis(x)[0] == pytest.approx(
        spatial.distance.mahalanobis(x[0], fitted.location_, fitted.precision_) ** 2
    )


def test_good_advice_improves_discriminant_analysis():
    root, labels = random_covariance(20).numpy(), np.arange(2024) % 2
    rows = (normal(2024, 20).numpy() + 0.7 * labels[:, None]) @ root

    def accuracy(estimator):
        model = LinearDiscriminantAnalysis(solver="lsqr", covariance_estimator=estimator)
        return model.fit(rows[:24], labels[:24]).score(rows[24:], labels[24:])

    assert accuracy(AdvisedCovariance(advice_covariance=root @ root)) > accuracy(None) + 0.1


@pytest.mark.parametrize("n", [2, 5, 400])
@pytest.mark.parametrize("advised", ["", "mean", "both"])
def test_the_answer_is_the_same_in_any_units(n, advised):
    rows, (mean, covariance) = problem(n=n)

    def fitted(units):
        advice = {"advice_mean": mean * units} if advised else {}
        if advised == "both":
            advice["advice_covariance"] = covariance * units.outer(units)
        return AdvisedCovariance(store_precision=False, **advice).fit((rows * units).numpy())

    units = torch.tensor([1e-8, 1.0, 1e6, 3.0], dtype=torch.float64)
    plain, scaled = fitted(units**0), fitted(units)
    np.testing.assert_allclose(scaled.covariance_ / units.outer(units).numpy(), plain.covariance_, atol=1e-8)
    np.testing.assert_allclose(scaled.mahalanobis((rows * units).numpy()), plain.mahalanobis(rows.numpy()), rtol=1e-6)
    assert scaled.tv_bound_ == pytest.approx(plain.tv_bound_)


def test_without_advice_no_bound_goes_through_the_samples_own_variances():
    fits = [AdvisedCovariance(delta=0.2).fit(rows.numpy()) for rows in normal(100, 300, 3)]
    errors = [total_variation((fit.location_, fit.covariance_), standard(3)).value > fit.tv_bound_ for fit in fits]
    assert_rate_at_most(torch.stack(errors), 0.2)
    assert all(fit.tv_bound_ < 0.3 and fit.advice_tv_bound_ == 1 for fit in fits)


def test_labels_and_masks():
    rows, advice = problem()
    frame = pd.DataFrame(rows.numpy(), columns=list("abcd"))
    covariance = pd.DataFrame(advice.covariance.numpy(), frame.columns, frame.columns).iloc[::-1, [2, 0, 1, 3]]
    fitted = AdvisedCovariance(
        advice_mean=pd.Series(advice.mean.numpy(), frame.columns)[::-1], advice_covariance=covariance
    )
    np.testing.assert_allclose(fitted.fit(frame).covariance_, TestAndOptimize()(rows, advice).covariance)
    np.testing.assert_allclose(fitted.mahalanobis(frame.iloc[:, ::-1]), fitted.mahalanobis(frame))
    with pytest.raises(ValueError, match="NaN"):
        AdvisedCovariance().fit(np.ma.masked_greater(rows.numpy(), 2))


def test_weights_missing_cells_robustness_and_calibrated_advice():
    rows, advice = problem(n=12, dim=6)
    weights = np.arange(12) % 3
    repeated = AdvisedCovariance().fit(rows.numpy().repeat(weights, 0))
    np.testing.assert_allclose(
        AdvisedCovariance().fit(rows.numpy(), sample_weight=weights).covariance_, repeated.covariance_
    )
    rows[0], rows[1, 2] = 1e6, np.nan
    advice = calibration_for()(advice)
    fitted = sklearn_clone(AdvisedCovariance(advice=advice, allow_missing=True, robust=True)).fit(rows.numpy())
    expected = TestAndOptimize(allow_missing=True, robust=True)(rows, advice)
    assert_close(fitted.interval(), tuple(x.numpy() for x in expected.interval()))
    assert fitted.p_value(rows)[0] < 0.01 and np.isfinite(fitted.mahalanobis(rows.numpy())).all()
    assert np.abs(AdvisedCovariance(allow_missing=True, robust=True).fit(rows.numpy()).covariance_).max() < 10
    with pytest.raises(ValueError, match="allow_missing"):
        AdvisedCovariance().fit(rows.numpy())


@pytest.mark.parametrize("allow_missing", [False, True])
@pytest.mark.parametrize(("library", "names"), [("pandas", "abcd"), ("pandas", range(4)), ("polars", "abcd")])
def test_every_score_matches_reordered_columns_by_name(library, names, allow_missing):
    frame = pd.DataFrame(problem()[0].numpy() * [1, 2, 3, 4], columns=list(names))
    given, turned = (x if library == "pandas" else pl.from_pandas(x) for x in (frame, frame.iloc[:, ::-1]))
    fitted = AdvisedCovariance(allow_missing=allow_missing).fit(given)
    assert fitted.score(turned) == pytest.approx(fitted.score(given)) == fitted.score_samples(turned).mean()
    np.testing.assert_allclose(fitted.mahalanobis(turned), fitted.mahalanobis(given))


def test_a_clone_keeps_its_requests():
    with config_context(enable_metadata_routing=True):
        clone = sklearn_clone(AdvisedCovariance(advice=standard(3)).set_fit_request(sample_weight=True))
        assert clone.get_metadata_routing().fit.requests == {"sample_weight": True}
    assert_close(clone.advice, standard(3))


@pytest.mark.parametrize("digit", range(10))
def test_ten_digits_give_a_covariance_of_full_rank_and_few_alarms(digit):
    images, labels = load_digits(return_X_y=True)
    own = np.random.default_rng(digit).permutation(images[labels == digit])
    fitted = AdvisedCovariance().fit(own[:10])
    # Quadratic discriminant analysis asks for eigenvalues above 10⁻⁴.
    assert np.linalg.eigvalsh(fitted.covariance_).min() > 0.01
    assert (fitted.p_value(own[10:]) < 0.01).mean() < 0.1


def test_own_variances_as_advice_do_not_flatter_the_held_out_rows():
    rows = (normal(40, 60, 64) * normal(64).exp()).numpy()
    assert np.mean([AdvisedCovariance().fit(x[:10]).p_value(x[10:]) < 0.01 for x in rows]) < 0.02


@pytest.mark.parametrize("allow_missing", [False, True])
@pytest.mark.parametrize("method", ["mahalanobis", "score", "score_samples", "p_value", "fill"])
def test_an_estimator_that_was_not_fitted_says_so(method, allow_missing):
    with pytest.raises(NotFittedError):
        getattr(AdvisedCovariance(allow_missing=allow_missing), method)(np.zeros((3, 2)))


def test_a_column_that_was_never_seen_and_has_no_advice_is_named():
    rows = normal(20, 3).numpy()
    rows[:, 1] = np.nan
    with pytest.raises(ValueError, match="column 1 is missing in every row"):
        AdvisedCovariance(allow_missing=True).fit(rows)
    with pytest.warns(GaussAdvWarning, match="column 1 is missing in every row.*arbitrary"):
        AdvisedCovariance(advice_covariance=np.eye(3), allow_missing=True).fit(rows)


def test_scores_from_two_rows_alone_come_with_a_warning():
    rows = np.random.default_rng(0).normal(size=(5, 4))
    with pytest.warns(GaussAdvWarning, match="under 3 rows"):
        AdvisedCovariance(advice_mean=np.zeros(4)).fit(rows[:2]).p_value(rows)
    assert AdvisedCovariance(advice_covariance=np.eye(4)).fit(rows[:2]).p_value(rows).min() > 0.01


def two_classes(labels):
    y = np.array(labels * 6)
    means = {label: np.full(3, 4.0 * i) for i, label in enumerate(labels)}
    return np.array([means[label] for label in y]) + normal(12, 3).numpy(), y, means


@pytest.mark.parametrize("labels", [[-1, 1], ["no", "yes"], [1, 2], [10, 20]], ids=str)
def test_advice_for_labels_that_were_recoded_is_refused(labels):
    X, y, advice = two_classes(labels)
    with pytest.raises(ValueError, match="recoded y"):
        cross_val_predict(AdvisedClassifier(advice), X, y, cv=2, method="predict_proba")
    with pytest.raises(ValueError, match="recoded y"):
        VotingClassifier([("ours", AdvisedClassifier(advice))]).fit(X, y)
    codes = np.unique(y, return_inverse=True)[1]
    coded = AdvisedClassifier(dict(enumerate(advice.values())))
    probabilities = cross_val_predict(coded, X, codes, cv=2, method="predict_proba")
    assert np.allclose(probabilities.sum(1), 1) and (probabilities.argmax(1) == codes).all()


def test_a_class_without_advice_beside_one_without_rows_is_fitted():
    X, y, advice = two_classes([0, 1])
    with pytest.warns(GaussAdvWarning, match="recoded y"):
        assert AdvisedClassifier({1: advice[1], 2: np.full(3, 8.0)}).fit(X, y).classes_.tolist() == [0, 1, 2]


def test_none_says_that_a_label_has_no_advice():
    X, y, advice = two_classes([0, 1])
    advice = {1: advice[1], 2: np.full(3, 8.0), 3: np.full(3, 12.0)}
    with pytest.warns(GaussAdvWarning, match="recoded y"):
        warned = AdvisedClassifier(advice).fit(X, y)
    told = AdvisedClassifier(advice | {0: None}).fit(X, y)
    assert told.classes_.tolist() == [0, 1, 2, 3] and (told.means_ == warned.means_).all()
