import numpy as np
import pytest
from helpers import normal, problem, random_covariance
from scipy import spatial, stats
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.utils.estimator_checks import check_estimator

from torch_gaussadv import TestAndOptimize
from torch_gaussadv.sklearn import AdvisedCovariance


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_scikit_learns_own_checks():
    assert {result["status"] for result in check_estimator(AdvisedCovariance())} <= {"passed", "skipped"}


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
