import math
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import KINDS, eye, normal, random_covariance, seeded, zeros
from scipy import stats
from sklearn import covariance as sklearn_covariance
from torch.testing import assert_close

from torch_gaussadv import Advice, Moments
from torch_gaussadv.predictors import LinearPredictor, MLPPredictor
from torch_gaussadv.testers.mean_bounds import shift_of_tv
from torch_gaussadv.training import (
    AdviceModule,
    BlockRotationFamily,
    FamilyDataModule,
    Groups,
    SignCodeFamily,
    SyntheticFamily,
    TableDataModule,
    TaskDataModule,
    advice_errors,
    baselines,
    cross_fit,
    evaluate,
    fit,
    nyc_temperature,
)
from torch_gaussadv.training.evaluation.curves import crossing
from torch_gaussadv.training.fitting.losses import LOSSES, cross_entropy, end_to_end_loss, estimator_loss
from torch_gaussadv.training.tasks.corruption import CORRUPTIONS, corrupt
from torch_gaussadv.training.tasks.groups import repeated_episodes


def small_groups(n_groups=24):
    features = normal(n_groups, 2)
    rows = [3 * features[g] @ normal(2, 4, seed=1) + normal(12 + g, 4, seed=g + 2) for g in range(n_groups)]
    return Groups.from_list(rows, features, torch.arange(n_groups) // 2)


def test_cross_entropy_is_the_negative_log_likelihood():
    rows, gaussian = normal(20, 3), Advice(normal(3), random_covariance(3))
    moments = Moments.from_samples(rows)
    expected = -stats.multivariate_normal(*gaussian).logpdf(rows).mean()
    assert float(cross_entropy(Advice(moments.mean, moments.covariance), gaussian)) == pytest.approx(expected)


def test_the_l1_error_is_the_papers():
    truth = Advice(normal(3), random_covariance(3))
    expected = truth.mean.abs().sum() / 2 + (truth.covariance / 4 - eye(3)).abs().sum()
    assert_close(advice_errors("joint", Advice(zeros(3), 4 * eye(3)), truth).abs().sum(), expected)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("loss", LOSSES)
def test_every_loss_improves_the_advice_on_new_tasks(kind, loss):
    family = SyntheticFamily(kind, 6, 2, jump_share=0)
    predictor, test = MLPPredictor(2, 6, covariance=None if kind == "mean" else "full", hidden=[16]), family.sample(64)
    state = torch.get_rng_state()
    history = fit(predictor, FamilyDataModule(family, n_train=256, n_validation=32), loss=loss, max_epochs=6)
    pooled = Advice(test.mean.mean(0), None if kind == "mean" else test.covariance.mean(0))
    errors = [
        advice_errors(kind, advice, test.truth).norm(dim=-1).mean() for advice in (predictor(test.features), pooled)
    ]
    assert min(history) < history[0] and errors[0] < 0.7 * errors[1]
    assert torch.equal(state, torch.get_rng_state())


def test_gradients_survive_advice_that_the_estimator_discards():
    episodes = repeated_episodes(SyntheticFamily("mean", 50).sample(8), 8, [100], seeded())
    advice = (zeros(8, 50) + 100).requires_grad_()
    through, anchored = (
        torch.autograd.grad(loss(Advice(advice), episodes).sum(), advice)[0]
        for loss in (estimator_loss, end_to_end_loss)
    )
    assert through.abs().max() < 1e-6 and anchored.min() > 1e-3


def test_the_default_loss_needs_fewer_samples_than_the_likelihood_when_coordinates_jump():
    family, needed = SyntheticFamily("mean", 60), []
    for options in ({}, {"loss": "likelihood"}):
        predictor = MLPPredictor(6, 60, covariance=None)
        fit(predictor, FamilyDataModule(family, n_train=256), max_epochs=25, **options)
        needed.append(evaluate(predictor, family.sample(128)).samples_needed(0.1))
    assert needed[0].high < 0.8 * needed[1].low


def test_early_stopping_checkpoints_and_mixed_precision(tmp_path):
    predictor, data = LinearPredictor(1, 10), FamilyDataModule(BlockRotationFamily(10), n_train=8, n_validation=16)
    history = fit(
        predictor, data, max_epochs=60, patience=2, learning_rate=0.3, checkpoint_dir=tmp_path, precision="bf16-mixed"
    )
    assert len(history) < 30
    restored = AdviceModule.load_from_checkpoint(
        tmp_path / "best.ckpt", predictor=LinearPredictor(1, 10), weights_only=True
    )
    assert restored.learning_rate == 0.3 and restored.predictor.scaled
    assert torch.linalg.cholesky(restored(normal(3, 1)).covariance).isfinite().all()


def test_a_predictor_of_the_wrong_kind_is_explained():
    data = FamilyDataModule(SyntheticFamily("joint", 3), n_train=8, n_validation=8)
    with pytest.raises(ValueError, match="covariance head"):
        fit(MLPPredictor(6, 3, covariance=None), data)
    with pytest.raises(TypeError, match="must return Advice"):
        fit(torch.nn.Linear(6, 3), data)
    with pytest.raises(ValueError, match="not available"):
        fit(MLPPredictor(6, 3), data, device="cuda:99")


def test_an_episode_splits_its_group_into_support_and_query():
    groups, index = small_groups(), torch.tensor([0, 5, 5])
    rows = groups.draw(index, 11, seeded())
    episodes, whole = groups.split(index, rows, torch.tensor([11, 4, 9])), groups.rows.split(groups.sizes.tolist())[5]
    used = (whole[:, None] == rows[1, :4]).all(-1).any(-1)
    rest = Moments.from_samples(whole[~used])
    assert used.sum() == 4 and not rows[1].equal(rows[2])
    assert_close(episodes.query.mean[1], rest.mean)
    assert_close(episodes.query.covariance[1], rest.covariance)
    assert groups.episodes(index, torch.full((3,), 15), seeded()).support.count.tolist() == [11, 15, 15]


def test_folds_keep_units_whole():
    groups = nyc_temperature().groups
    folds = torch.stack(groups.folds(4))
    assert (folds.sum(0) == 1).all() and [len(groups.units[fold].unique()) for fold in folds] == [3] * 4


def test_cross_fitting_beats_pooled_advice_which_beats_no_advice():
    groups = small_groups()
    train, test = groups.select(groups.units < 9), groups.select(groups.units >= 9)
    learned = cross_fit(train, lambda _: LinearPredictor(2, 4), n_folds=2, n_support=[3], max_epochs=15).predictor
    pooled = cross_fit(train, None, n_support=[3]).predictor
    ours, baseline = (evaluate(predictor, test, [3, 20]) for predictor in (learned, pooled))
    assert ours.error()[0].value < baseline.error()[0].value < baseline.error(advised=False)[0].value
    assert learned.reliance[0] == 1 and learned.trust[0] > pooled.trust[0]
    with pytest.raises(ValueError, match="no group has more than 99"):
        evaluate(learned, test, [99])
    with pytest.raises(ValueError, match="n_support"):
        TaskDataModule(train, test, n_support=[0])


@pytest.mark.parametrize("n", [3, 40])
def test_baselines_match_scikit_learn(n):
    rows = normal(2, n, 5) @ random_covariance(5)
    np.testing.assert_allclose(
        baselines.ledoit_wolf(rows).covariance[1], sklearn_covariance.ledoit_wolf(rows[1].numpy())[0]
    )
    np.testing.assert_allclose(baselines.oas(rows).covariance[1], sklearn_covariance.oas(rows[1].numpy())[0])


def test_the_conjugate_baseline_matches_draws_from_its_posterior():
    rows, advice, random = normal(9, 2) + 1, Advice(zeros(2), random_covariance(2)), np.random.default_rng(0)
    offset, trials = rows.mean(0), 100_000
    scale = 12 * advice.covariance + 8 * rows.T.cov() + 3 * 9 / 12 * offset.outer(offset)
    drawn = stats.invwishart(12 + 3 + 9, scale.numpy()).rvs(trials, random) * (1 + 1 / 12)
    result = baselines.normal_inverse_wishart(Moments.from_samples(rows), advice, 3, 12)
    assert (np.abs(result.covariance.numpy() - drawn.mean(0)) < 4.5 * drawn.std(0) / math.sqrt(trials)).all()
    assert_close(result.mean, 0.75 * offset)


def test_james_stein_dominates_the_empirical_mean_near_the_advice():
    rows, advice = normal(200, 30, 10), Advice(zeros(10) + 0.05, eye(10))
    assert baselines.james_stein(rows, advice).mean.square().sum() < 0.5 * rows.mean(1).square().sum()


@pytest.mark.parametrize("memory_mb", [0.5, 512])
def test_the_advice_free_samples_needed_match_theory(memory_mb):
    tasks = SignCodeFamily(50).sample(200)
    curves = evaluate(tasks.truth, tasks, memory_mb=memory_mb)
    needed, expected = curves.samples_needed(0.1, advised=False), (stats.chi(50).mean() / shift_of_tv(0.1)) ** 2
    assert (
        needed.low < needed.value < needed.high
        and abs(needed.value - expected) < needed.high - needed.low + 0.02 * expected
    )
    assert curves.samples_needed(0.1).value < 10 and curves.samples_needed(1e-9).value == math.inf


def test_crossing_is_where_a_curve_stays_below():
    curves = torch.tensor([[3.0, 1, 3, 1], [1, 1, 1, 1], [3, 1, 1, 3]])
    assert crossing(curves, torch.tensor([1.0, 2, 4, 16]), torch.full((3,), 2.0)).tolist() == [8, 1, math.inf]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("way", CORRUPTIONS)
def test_corruption_has_the_size_asked_for(kind, way):
    tasks = SyntheticFamily(kind, 10).sample(5)
    assert_close(
        advice_errors(kind, corrupt(tasks, way, 0.05), tasks.truth).norm(dim=-1), zeros(5) + 0.05, rtol=0.03, atol=0
    )


def test_the_table_data_module_trains_with_whole_months_held_out():
    table = Path(__file__).parents[1] / "training/data/nyc_temperature.csv"
    data = TableDataModule(str(table), ["airport", "month"], ["month_sin", "month_cos"], holdout="month")
    assert (len(data.train), len(data.validation)) == (27, 9)
    assert not torch.isin(data.validation.units, data.train.units).any()
    history = fit(LinearPredictor(2, 24), data, max_epochs=3)
    assert min(history) < history[0]
