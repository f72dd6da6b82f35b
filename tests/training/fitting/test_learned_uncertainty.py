"""Predictors that say how wrong they may be: the built-in ones, and any network in the wrapper."""

import json
import pickle
from dataclasses import replace

import pytest
import torch
from helpers import FIXTURES, normal, random_covariance, seeded, small_groups
from lightning.pytorch.callbacks import LambdaCallback
from torch import nn
from torch.testing import assert_close

from torch_gaussadv import Advice, LowRank, Moments, TestAndOptimize, TestAndOptimizeMean, TrustedAdvice
from torch_gaussadv.predictors import LinearPredictor, MLPPredictor, WithUncertainty, predict
from torch_gaussadv.training import (
    AdviceModule,
    FamilyDataModule,
    Groups,
    SyntheticFamily,
    TaskDataModule,
    Tasks,
    cross_fit,
    evaluate,
    fit,
    nyc_temperature,
)
from torch_gaussadv.training.fitting.regression import Regression


@pytest.fixture(autouse=True)
def own_random_numbers():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def wrapped(n_features, dim):
    return WithUncertainty(nn.Sequential(nn.Linear(n_features, 64), nn.ReLU(), nn.Linear(64, dim)), n_features, dim)


def split(tasks, **options):
    held = torch.arange(len(tasks)) % 4 == 0
    return TaskDataModule(tasks.select(~held), tasks.select(held), **options)


def stated_over_true(predictor, features, means):
    advice = predict(predictor, features).detach()
    return float(advice.uncertainty.variance.mean() / (advice.mean - means).square().mean())


@pytest.mark.parametrize("make", [lambda: MLPPredictor(6, 24, covariance=None), lambda: wrapped(6, 24)])
def test_the_learned_uncertainty_comes_near_the_oracles(make):
    family, predictor = SyntheticFamily("mean", 24, noise=0.7, jump_share=0, noise_spread=1.0), make()
    fit(predictor, FamilyDataModule(family), loss="marginal", max_epochs=15)
    test = family.sample(1000)
    explained = replace(family, noise=0).sample(1000).mean
    oracle = TrustedAdvice(explained, uncertainty=family.noise_scales(test.features).square())
    advice, samples = predict(predictor, test.features).detach(), Moments.simulate(20, test.mean, generator=seeded())
    constant = advice._replace(uncertainty=advice.uncertainty.variance.mean(0))
    best, learned, without = (
        (TestAndOptimizeMean().optimize(samples, x).mean - test.mean).square().mean()
        for x in (oracle, advice, constant)
    )
    assert learned < 1.3 * best < without
    carried, dropped = (evaluate(x, test.select(slice(200)), [20]).advised.mean() for x in (advice, Advice(*advice)))
    assert carried < 0.95 * dropped


def test_a_network_that_has_memorised_its_tasks_states_its_errors_on_new_ones():
    features = normal(600, 30)
    tasks = Tasks("mean", features, features[:, :2] @ normal(2, 20, seed=1) + normal(600, 20, seed=2))
    data, predictor = split(tasks.select(slice(80)), n_support=[1000]), wrapped(30, 20)
    last = []
    keep_last = LambdaCallback(on_validation_end=lambda *_: last.append(pickle.dumps(predictor)))
    fit(predictor, data, loss="marginal", max_epochs=10, callbacks=[keep_last])
    memorised = pickle.loads(last[-1])
    assert stated_over_true(memorised, data.train.features, data.train.mean) > 10
    # 20 validation tasks know a variance to within a factor of 2, even if their errors had one direction alone.
    assert all(0.5 < stated_over_true(x, features[80:], tasks.mean[80:]) < 2 for x in (predictor, memorised))


def test_a_plain_network_saves_rows_on_temperatures_straight_after_fit():
    groups = nyc_temperature().groups
    groups = replace(groups, rows=groups.rows + 273, features=1000 * groups.features + 5)
    test, validation = groups.units % 4 == 0, groups.units % 6 == 1
    predictor = wrapped(5, 24)
    fit(predictor, TaskDataModule(groups.select(~test & ~validation), groups.select(validation)), max_epochs=15)
    for score in ("mean", "likelihood"):
        curves = evaluate(predictor, groups.select(test), [3], score=score, repeats=8)
        assert curves.advised.mean() < 0.75 * curves.advice_free.mean()


def test_the_regressions_uncertainty_is_its_error_on_new_groups_and_follows_the_features():
    features = normal(700, 3)
    scales = (features[:, :1] * 0.7).exp()
    means = features @ normal(3, 8, seed=1) + scales * normal(700, 1, seed=2) + 0.2 * scales * normal(700, 8, seed=3)
    rows = means[:, None] + normal(700, 6, 8, seed=4) @ torch.linalg.cholesky(random_covariance(8)).T
    like = LinearPredictor(3, 8)
    advice = Regression(Groups.from_list(list(rows[:200]), features[:200]), like.body).predictor(like)(features[200:])
    distances = advice.uncertainty.mahalanobis((advice.mean - means[200:])[:, None])[:, 0] / 8
    assert all(0.5 < distances[side].mean() < 2 for side in (scales[200:, 0] < 1, scales[200:, 0] > 1))


@pytest.mark.parametrize("make", [lambda: MLPPredictor(2, 3), lambda: wrapped(2, 3)])
@pytest.mark.parametrize("sizes", [[1], [1, 1, 6]])
def test_groups_of_one_row_and_gaps_are_learned_from(sizes, make):
    features = normal(240, 2)
    means = 50 + 4 * features @ normal(2, 3, seed=1)
    rows = [mean + normal(sizes[g % len(sizes)], 3, seed=g + 2) for g, mean in enumerate(means)]
    for group in rows[2::9]:
        group[0, 1] = torch.nan
    data, predictor = split(Groups.from_list(rows, features)), make()
    fit(predictor, data, loss="marginal", max_epochs=5, learning_rate=0.03)
    # Less than a single row's own error.
    assert (predict(predictor, features).mean - means).square().mean() < 1
    with pytest.raises(ValueError, match="loss='marginal'.*at least 2 rows"):
        fit(make(), data, loss="l1")


@pytest.mark.parametrize(("sizes", "variance"), [([1, 1, 1, 6], 1), ([1], (1 + 3**2) / 2)])
def test_groups_of_one_row_do_not_pass_for_groups_without_spread(sizes, variance):
    means = 3 * normal(240, 3)
    rows = [mean + normal(sizes[g % len(sizes)], 3, seed=g + 1) for g, mean in enumerate(means)]
    groups = Groups.from_list(rows, normal(240, 1, seed=300))
    advice = cross_fit(groups, None, calibrated=False).predictor(groups.features[:1])
    # Four standard errors of a variance from 239 degrees of freedom, the fewer of the two cases'.
    assert (advice.covariance.diagonal(dim1=-2, dim2=-1) / variance - 1).abs().max() < 4 * (2 / 239) ** 0.5


def test_wide_rows_need_no_matrix(monkeypatch, brief_fitting):
    monkeypatch.setattr(LowRank, "dense", lambda _: pytest.fail("a d × d matrix was built"))
    features = normal(24, 2)
    means = features @ normal(2, 260, seed=1)
    groups, predictor = Groups.from_list(list(means[:, None] + normal(24, 4, 260, seed=2)), features), wrapped(2, 260)
    fit(predictor, split(groups.select(groups.units >= 4), n_support=[2], batch_size=4), max_epochs=1, warn=False)
    rows = groups.rows.view(24, 4, -1)[:4]
    estimate = TestAndOptimize().optimize(rows, predict(predictor, features[:4]))
    assert (estimate.mean - means[:4]).square().mean() < 0.5 * (rows.mean(1) - means[:4]).square().mean()


def test_a_network_with_an_embedding_is_cross_fitted(brief_fitting):
    ids = torch.arange(48)[:, None] % 4
    means = 300 + 20 * normal(4, 3)[ids[:, 0]]
    groups = Groups.from_list(list(means[:, None] + normal(48, 8, 3, seed=1)), ids)
    options = {"n_folds": 2, "max_epochs": 6, "learning_rate": 0.2}
    result = cross_fit(groups, lambda _: WithUncertainty(nn.EmbeddingBag(4, 3), 1, 3), **options)
    assert result.held_out.uncertainty.shape == (48, 3, 3)
    assert (result.held_out.mean - means).square().mean() < 0.02 * means.var(0).mean()
    assert predict(result.predictor, ids).uncertainty is not None


def test_a_network_in_the_datas_own_units_can_be_left_as_it_is():
    means = 100 + normal(40, 3)
    tasks = Tasks("mean", means + 0.1 * normal(40, 3, seed=1), means)
    predictor = WithUncertainty(nn.Identity(), 3, 3, standardize=False)
    fit(predictor, split(tasks), max_epochs=1)
    assert_close(predict(predictor, tasks.features).mean, tasks.features.float())
    assert 0.5 < stated_over_true(predictor, tasks.features, means) < 3


def test_a_bare_network_and_one_of_the_wrong_size_are_explained():
    data = split(small_groups(8))
    with pytest.raises(TypeError, match=r"WithUncertainty\(network, n_features, dim\)"):
        fit(nn.Linear(2, 4), data)
    with pytest.raises(ValueError, match=r"means with shape \(6, 4\), not shape \(6, 5\)"):
        fit(WithUncertainty(nn.Linear(2, 5), 2, 4), data)


def test_weights_with_the_head_and_without_load_into_either_predictor(brief_fitting):
    groups, before, after = small_groups(8), MLPPredictor(2, 4), MLPPredictor(2, 4)
    fit(before, split(groups), loss="l1", max_epochs=1)
    fit(after, split(groups), loss="marginal", max_epochs=1)
    assert type(before(groups.features)) is Advice and after(groups.features).uncertainty is not None
    predictor = MLPPredictor(2, 4)
    for source in (after, before):
        predictor.load_state_dict(source.state_dict())
        assert predictor.config == source.config and predictor.state_dict().keys() == source.state_dict().keys()
        found, expected = (TestAndOptimize()(groups.rows[:3], x(groups.features[0])) for x in (predictor, source))
        assert_close(found.mean, expected.mean, atol=0, rtol=0)


def test_a_checkpoint_with_an_uncertainty_gives_what_it_gave():
    module = AdviceModule.load_from_checkpoint(FIXTURES / "lightning-checkpoint-v7.ckpt", weights_only=True)
    advice = module(torch.tensor([1.0, -0.5]))
    expected = json.loads((FIXTURES / "expected-uncertainty.json").read_text(encoding="utf-8"))
    assert_close([x.tolist() for x in (*advice, advice.uncertainty.dense())], expected, atol=1e-5, rtol=1e-5)
    assert module.loss == "marginal"


def test_cross_fit_asks_for_a_maker_in_place_of_one_predictor():
    with pytest.raises(TypeError, match="makes one from a seed"):
        cross_fit(Groups.from_list(list(normal(8, 4, 3)), normal(8, 2)), wrapped(2, 3))
