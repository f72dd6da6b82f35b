import pytest
import torch
from helpers import KINDS, ROOT, eye, normal, random_covariance, seeded, small_groups, zeros
from scipy import stats
from torch.testing import assert_close

from torch_gaussadv import Advice, Moments
from torch_gaussadv.data.groups import repeated_episodes
from torch_gaussadv.predictors import ConstantPredictor, LinearPredictor, MLPPredictor
from torch_gaussadv.training import (
    AdviceModule,
    BlockRotationFamily,
    FamilyDataModule,
    SyntheticFamily,
    TableDataModule,
    TaskDataModule,
    advice_errors,
    cross_fit,
    evaluate,
    fit,
)
from torch_gaussadv.training.fitting import module
from torch_gaussadv.training.fitting.losses import LOSSES, cross_entropy, end_to_end_loss, estimator_loss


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


def test_cross_fitting_beats_pooled_advice_which_beats_no_advice():
    groups = small_groups()
    train, test = groups.select(groups.units < 9), groups.select(groups.units >= 9)
    learned = cross_fit(train, lambda _: LinearPredictor(2, 4), n_folds=2, n_support=[3], max_epochs=15).predictor
    pooled = cross_fit(train, None, n_support=[3]).predictor
    ours, baseline = (evaluate(predictor, test, [3, 20]) for predictor in (learned, pooled))
    assert ours.error()[0].value < baseline.error()[0].value < baseline.error(advised=False)[0].value
    sure, unsure = (
        cross_fit(train, make, n_folds=2, n_support=[3], max_epochs=15, calibrated=False).predictor(test.features)
        for make in (lambda _: LinearPredictor(2, 4), None)
    )
    assert sure.uncertainty.variance.mean() < 0.1 * unsure.uncertainty.variance.mean()
    with pytest.raises(ValueError, match="no group has more than 99"):
        evaluate(learned, test, [99])
    with pytest.raises(ValueError, match="n_support"):
        TaskDataModule(train, test, n_support=[0])


def test_the_table_data_module_trains_with_whole_months_held_out():
    table = ROOT / "training/data/nyc_temperature.csv"
    data = TableDataModule(str(table), ["airport", "month"], ["month_sin", "month_cos"], holdout="month")
    assert (len(data.train), len(data.validation)) == (27, 9)
    assert not torch.isin(data.validation.units, data.train.units).any()
    pooled = fit(ConstantPredictor(2, 24), data, max_epochs=1)[0]
    assert min(fit(LinearPredictor(2, 24), data, max_epochs=3)) < pooled


def test_training_that_diverges_ends_at_its_best_weights(monkeypatch):
    data = FamilyDataModule(SyntheticFamily("joint", 3), n_train=8, n_validation=8)
    predictor, calls = LinearPredictor(6, 3), []

    def failing_later(*arguments):
        calls.append(1)
        if len(calls) > 1:
            raise torch.linalg.LinAlgError("no convergence")
        return estimator_loss(*arguments)

    monkeypatch.setattr(module, "validation_loss", failing_later)
    assert fit(predictor, data)[1:] == [torch.inf] and not predictor.output.weight.any()
