"""Where built-in predictors start, and what cross_fit keeps of their training."""

import numpy as np
import pytest
import torch
from helpers import assert_rate_at_most, normal, random_covariance, small_groups
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import Ridge as PeerRidge
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import LeaveOneGroupOut, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from torch.testing import assert_close

from torch_gaussadv import Advice, LowRank
from torch_gaussadv.predictors import ConstantPredictor, LinearPredictor, MLPPredictor
from torch_gaussadv.training import Groups, Training, cross_fit, nyc_temperature
from torch_gaussadv.training.fitting import cross_fitting
from torch_gaussadv.training.fitting.aiming import aim
from torch_gaussadv.training.fitting.confirming import confirmed_share
from torch_gaussadv.training.fitting.losses import cross_entropy
from torch_gaussadv.training.fitting.regression import Regression
from torch_gaussadv.training.fitting.ridge import Ridge

DIM = 6
TESTED = 300


def simulated(truth, n_groups, n_features=3, seed=0):
    """Groups to train on, and others to test on. The features set what ``truth`` names."""
    total = n_groups + TESTED
    features, rows = normal(total, n_features, seed=10 * seed), normal(total, 20, DIM, seed=10 * seed + 1)
    first, second = features[:, 0, None, None], features[:, min(1, n_features - 1), None, None]
    mean = features @ normal(n_features, DIM, seed=2) / n_features**0.5 + 0.3 * normal(total, DIM, seed=10 * seed + 3)
    if truth == "correlation":
        shared = 0.45 * (1 + first.tanh())
        rows = rows * (1 - shared).sqrt() + shared.sqrt() * normal(total, 20, 1, seed=10 * seed + 4)
    else:
        rows = rows @ torch.linalg.cholesky(random_covariance(DIM)).T
    scales = {
        "scale": (first / 2).exp(),
        "curved scale": 0.3 + first.abs(),
        "columns": (first * torch.linspace(-0.6, 0.6, DIM)).exp(),
        "unrelated scale": (normal(total, 1, 1, seed=10 * seed + 5) / 2).exp(),
    }
    curves = {"curved mean": first * second, "folded mean": features.sum(-1).abs()[:, None, None]}
    rows = rows * scales.get(truth, 1) + mean[:, None] + curves.get(truth, 0)
    groups = Groups.from_list(list(rows), features)
    return groups.select(groups.units < n_groups), groups.select(groups.units >= n_groups)


def started(groups, kind=MLPPredictor):
    like = kind(groups.features.shape[-1], groups.rows.shape[-1])
    return Regression(groups, like.body).predictor(like)


def over_ridge(mean, train, test):
    peer = make_pipeline(StandardScaler(), RidgeCV(np.logspace(-3, 5, 33))).fit(train.features, train.mean)
    return float(
        (mean - test.mean).square().sum() / (test.mean - torch.tensor(peer.predict(test.features))).square().sum()
    )


def gain_on_pooled(train, test):
    """In nats a row."""
    truth = Advice(test.mean, test.covariance * 20 / 19)
    covariances = train.pooled_covariance.dense(), started(train)(test.features).covariance
    pooled, ours = (cross_entropy(truth, Advice(test.mean, x)).mean() for x in covariances)
    return float(pooled - ours)


@pytest.mark.parametrize("n_features", [2, 30])
def test_the_closed_form_is_leaving_out_each_unit_in_turn(n_features):
    units = torch.tensor([7, 1, 1, 7, 3, 4, 4, 4, 4, 4, 4, 5, 6, 6, 7, 0])
    features = normal(16, n_features)
    features = features - features.mean(0)
    targets = features[:, :2] @ normal(2, 1, seed=1) + 0.3 * normal(16, 1, seed=2) + 100

    def held_out(penalty):
        return cross_val_predict(PeerRidge(penalty), features, targets[:, 0], groups=units, cv=LeaveOneGroupOut())

    penalties = features.numel() * np.logspace(2, -6, 33)
    best = min(penalties, key=lambda x: np.square(held_out(x) - targets[:, 0].numpy()).sum())
    fit = Ridge(features, units).fit(targets)
    np.testing.assert_allclose(fit.slopes[:, 0], PeerRidge(best).fit(features, targets[:, 0]).coef_, atol=1e-8)
    np.testing.assert_allclose(fit.held_out[:, 0], held_out(best) - held_out(1e30), atol=1e-7)


def test_a_column_that_features_fix_is_not_shrunk_with_those_of_noise():
    features = normal(20, 2)
    targets = torch.cat([features[:, :1], normal(20, 3, seed=1)], -1)
    ridge = Ridge(features - features.mean(0), torch.arange(20))
    assert ridge.fit(targets).slopes[0, 0] < 0.9 and ridge.fit(targets, own_weight=0.5).slopes[0, 0] > 0.99


def test_columns_that_move_together_share_a_penalty():
    def kept(correlation):
        """How much of a slope of 1 is kept in a column with little noise, beside noisy columns without a slope."""
        features = normal(20, 2)
        means = torch.cat([features[:, :1], normal(20, 3, seed=1)], -1)
        means[:, 0] += 0.02 * normal(20, seed=4)
        rows = normal(20, 9, 1, seed=2) * correlation**0.5 + normal(20, 9, 4, seed=3) * (1 - correlation) ** 0.5
        groups = Groups.from_list(list(rows - rows.mean(1, keepdim=True) + means[:, None]), features)
        predictor = started(groups, LinearPredictor)
        return predictor(features).mean[:, 0].std() / means[:, 0].std()

    assert kept(0.9999) < 0.9 and kept(0) > 0.95


def test_a_gain_is_confirmed_by_units_and_not_by_their_groups():
    gains = (normal(8, seed=3) - normal(8, seed=3).mean() + 0.3).repeat(50)
    assert confirmed_share(lambda share: -share * gains, torch.arange(400)) == 1
    assert confirmed_share(lambda share: -share * gains, torch.arange(400) % 8) == 0
    assert confirmed_share(lambda share: torch.full((8,), (share - 0.5) ** 2), torch.arange(8)) == 0.5


@pytest.mark.parametrize(("n_groups", "n_features"), [(10, 1), (10, 400), (60, 30), (300, 400)])
def test_linear_means_are_as_good_as_scikit_learns_ridge(n_groups, n_features):
    pairs = [simulated("linear", n_groups, n_features, seed) for seed in range(4 if n_groups < 100 else 1)]
    assert np.mean([over_ridge(started(train)(test.features).mean, train, test) for train, test in pairs]) < 1.03


@pytest.mark.parametrize(("n_groups", "n_features"), [(60, 2), (300, 40)])
def test_the_hidden_layer_learns_a_curve_that_a_linear_predictor_cannot(n_groups, n_features):
    train, test = simulated("curved mean", n_groups, n_features)
    curved, linear = (started(train, kind)(test.features).mean for kind in (MLPPredictor, LinearPredictor))
    assert over_ridge(curved, train, test) < 0.6 and over_ridge(linear, train, test) > 0.9


def test_noise_seldom_aims_the_hidden_layer():
    features, layers = normal(100, 20), [MLPPredictor(20, 1).body[0].double() for _ in range(60)]
    for seed, layer in enumerate(layers):
        aim(layer, features, normal(100, 3, seed=seed + 1))
    assert_rate_at_most(torch.stack([(layer.weight == 0).any() for layer in layers]), 0.2)


@pytest.mark.parametrize("truth", ["scale", "curved scale", "columns", "correlation"])
def test_features_that_predict_the_covariance_pay(truth):
    assert gain_on_pooled(*simulated(truth, 60)) > 0.3


@pytest.mark.parametrize("truth", ["linear", "unrelated scale"])
def test_features_that_do_not_cost_next_to_nothing(truth):
    gains = torch.tensor([gain_on_pooled(*simulated(truth, 20, seed=seed)) for seed in range(20)])
    # Each step is confirmed at the 5% level.
    assert_rate_at_most(gains < -0.02, 0.05)


@given(st.integers(2, 9), st.integers(2, 5), st.sampled_from(["constant", "copy", "one group"]), st.integers(0, 99))
def test_odd_tables_give_a_gaussian_that_follows_their_units(n_groups, size, odd, seed):
    features, rows = normal(n_groups, 3, seed=seed), normal(n_groups, size, 3, seed=seed + 1)
    rows = rows * features[:, :1, None].exp() + features[:, None]
    rows[..., 2] = {"constant": 0, "copy": rows[..., 1], "one group": rows[..., 2] * torch.eye(n_groups)[0, :, None]}[
        odd
    ]
    features[:, 2] = 5
    advice = started(Groups.from_list(list(rows), features))(features)
    assert advice.mean.isfinite().all() and torch.linalg.cholesky(advice.covariance).isfinite().all()
    moved = started(Groups.from_list(list(1024 * rows), features / 64 + 3))(features / 64 + 3)
    assert_close(moved.mean / 1024, advice.mean, atol=1e-5, rtol=1e-5)


def test_training_adds_what_the_regression_misses():
    train, test = simulated("folded mean", 600, n_features=12)
    options = {"n_folds": 2, "max_epochs": 20, "n_support": [5], "calibrated": False}
    predictor = cross_fit(train, lambda seed: MLPPredictor(12, DIM, seed=seed), **options).predictor
    with torch.no_grad():
        trained, start = (over_ridge(x(test.features).mean, train, test) for x in (predictor, predictor.regression))
    assert trained < 0.7 * start


def test_training_that_goes_wrong_costs_nothing(monkeypatch, brief_fitting):
    monkeypatch.setattr(cross_fitting, "fit", lambda member, *_, **__: member.output.bias.data.add_(2))
    groups = nyc_temperature().groups
    train, test = groups.select(groups.units % 4 > 0), groups.select(groups.units % 4 == 0)
    predictor = cross_fit(train, lambda seed: MLPPredictor(5, 24, seed=seed)).predictor
    assert not predictor.reliance.any()
    with torch.no_grad():
        assert over_ridge(predictor(test.features).mean, train, test) < 1.03


def test_a_predictor_that_ignores_the_features_is_not_given_them(brief_fitting):
    groups = small_groups(8)
    predictor = cross_fit(groups, lambda _: ConstantPredictor(2, 4), max_epochs=1, calibrated=False).predictor
    assert predictor(groups.features).mean.std(0).max() < 1e-9


def test_wide_rows_get_a_low_rank_head_unless_another_was_asked_for():
    groups = Groups.from_list(list(normal(4, 3, 260)), normal(4, 2, seed=1))
    chosen, asked = (
        cross_fitting._with_fitting_head(LinearPredictor(2, 260, **head), groups)(groups.features).covariance
        for head in ({}, {"covariance": "full"})
    )
    assert isinstance(chosen, LowRank) and not isinstance(asked, LowRank)


def test_wide_groups_that_were_not_trained_on_get_the_ensembles_advice(monkeypatch):
    monkeypatch.setattr(cross_fitting, "fit", lambda *_, **__: None)
    monkeypatch.setattr(cross_fitting, "_reliance", lambda *_: torch.ones(2))
    groups, chosen = Groups.from_list(list(normal(6, 3, 260)), normal(6, 2, seed=1)), torch.arange(6) % 3 > 0
    fitted = cross_fitting.train_on_some(groups, chosen, Training())
    expected = fitted.predictor(groups.features[~chosen]).covariance.dense()
    assert_close(fitted.held_out.covariance.dense()[~chosen], expected)
