"""scikit-learn regressors as the source of the advised mean."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import normal, small_groups
from sklearn.ensemble import ExtraTreesRegressor, GradientBoostingRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression, MultiTaskLasso, PoissonRegressor
from sklearn.model_selection import cross_val_predict
from sklearn.multioutput import MultiOutputRegressor
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVR
from torch.testing import assert_close

from torch_gaussadv import Model, estimate_groups
from torch_gaussadv.training import Groups, Trained, Training, compare, cross_fit

pytestmark = pytest.mark.usefixtures("brief_fitting")
GROUPS = small_groups(16)
SCALED_SVR = make_pipeline(StandardScaler(), SVR(tol=1e-10))


def sites(n_groups=60):
    depth = normal(n_groups)
    level = (3 * depth[:, None] + normal(n_groups, 3, seed=1)).flatten()
    return pd.DataFrame({"site": np.arange(n_groups).repeat(3), "depth": depth.repeat_interleave(3), "level": level})


@pytest.mark.parametrize(
    ("regressor", "peer"),
    [(LinearRegression(),) * 2, (MultiTaskLasso(0.1),) * 2, (SCALED_SVR, MultiOutputRegressor(SCALED_SVR))],
)
@pytest.mark.parametrize("dim", [1, 4])
def test_the_advice_is_scikit_learns_cross_validated_prediction(regressor, peer, dim):
    groups = replace(GROUPS, rows=GROUPS.rows[:, :dim])
    fitted = cross_fit(groups, regressor, calibrated=False)
    splits = [(np.flatnonzero(~held), np.flatnonzero(held)) for held in groups.folds(4)]
    features, means = groups.features.numpy(), groups.mean.numpy()
    expected = cross_val_predict(peer, features, means, cv=splits)
    np.testing.assert_allclose(fitted.held_out.mean, expected.reshape(means.shape), atol=1e-6)
    advice = fitted.predictor(groups.features.view(2, 8, 2))
    assert advice.covariance.shape == (2, 8, dim, dim)
    np.testing.assert_allclose(
        advice.mean.flatten(), pickle.loads(pickle.dumps(peer)).fit(features, means).predict(features).ravel()
    )


def test_a_units_rows_never_reach_its_own_advice_even_through_a_fitted_regressor():
    moved = replace(GROUPS, rows=GROUPS.rows + 100 * (GROUPS.units == 3)[GROUPS.owner, None])
    regressor = KNeighborsRegressor(1).fit(moved.features, moved.mean)
    before, after = (cross_fit(groups, regressor, calibrated=False).held_out for groups in (GROUPS, moved))
    assert_close(*(x.mean[GROUPS.units == 3] for x in (before, after)))
    assert not torch.allclose(before.mean, after.mean)


def test_the_seed_decides_and_the_callers_objects_stay_as_they_were():
    regressor, state = make_pipeline(StandardScaler(), ExtraTreesRegressor(3)), np.random.get_state()[1].copy()
    first, second = (cross_fit(GROUPS, regressor, calibrated=False).held_out.mean for _ in range(2))
    assert first.equal(second) and (state == np.random.get_state()[1]).all()
    assert regressor[-1].random_state is None and not hasattr(regressor[-1], "estimators_")


def test_compare_trains_regressors_and_sees_that_fewer_units_give_worse_advice():
    groups = small_groups(32)
    nearest = Training(KNeighborsRegressor(1), progress=False)
    sources = {"line": LinearRegression(), "nearest": Trained(nearest), "few": Trained(nearest, share=0.25)}
    result = compare(groups, sources, test=groups.units % 4 == 0, reference=5, score="mean")
    errors = [result.advice_error[name].value for name in sources]
    assert errors == sorted(errors) and result.rows_needed["line"].high < result.rows_needed["pooled advice"].low


def test_estimate_groups_and_models_take_a_regressor(tmp_path):
    rows, options = sites(), {"by": "site", "features": "depth", "progress": False}
    result = estimate_groups(rows, advice=LinearRegression(), **options)
    truth = 3 * rows.groupby("site").depth.first().to_numpy()
    ours, plain = (
        np.square(x - truth).mean() for x in (result.to_frame()["mean"], rows.groupby("site")["level"].mean())
    )
    assert ours < plain / 2 and "LinearRegression on" in result.source
    model = Model.fit(rows, predictor=GradientBoostingRegressor(n_estimators=20), **options)
    assert pickle.loads(pickle.dumps(model)).advise({"depth": 1}).mean.item() == pytest.approx(3, abs=1)
    with pytest.raises(ValueError, match="cannot hold a scikit-learn regressor"):
        model.save(tmp_path / "m")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cross_fit(GROUPS, LogisticRegression()), "this LogisticRegression is none"),
        (lambda: cross_fit(GROUPS, StandardScaler()), "this StandardScaler is none"),
        (lambda: cross_fit(GROUPS, SVR), r"as in SVR\(\)"),
        (lambda: cross_fit(GROUPS, "ridge"), "not str"),
        (lambda: cross_fit(GROUPS, FrozenEstimator(SVR().fit(GROUPS.features, GROUPS.mean[:, 0]))), "FrozenEstimator"),
        (lambda: cross_fit(GROUPS, PoissonRegressor()), "PoissonRegressor could not be fitted to the means of 16"),
        (lambda: cross_fit(Groups.from_list(list(normal(5, 3, 2))), SVR()), "SVR needs features"),
        (lambda: estimate_groups(sites(), by="site", advice=SVR()), "name their columns"),
        (lambda: estimate_groups(sites(), by="site", features="depth", advice=SVR(), predictor="mlp"), "not both"),
        (lambda: Trained(share=0), "above 0"),
    ],
)
def test_what_cannot_serve_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
