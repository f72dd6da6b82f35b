import pickle

import pytest
import torch
from helpers import normal, random_covariance, seeded
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from torch_gaussadv import Advice
from torch_gaussadv.predictors import Ensemble, MLPPredictor, build_predictor

ARCHITECTURES, HEADS = ["constant", "linear", "mlp"], ["diagonal", "low_rank", "full"]
FEATURES, MEANS, COVARIANCES = normal(300, 3), normal(300, 5, seed=1), random_covariance(300, 5)


def scaled(architecture, head, unit=1.0, seed=None, size=0.3):
    predictor = build_predictor(architecture, n_features=3, dim=5, covariance=head, rank=2).double()
    unit = torch.as_tensor(unit).double().expand(5)
    predictor.fit_scaling(FEATURES * unit[:3] + 9, MEANS * unit, COVARIANCES * unit.outer(unit))
    for parameter in predictor.output.parameters() if seed is not None else ():
        parameter.data.normal_(std=size, generator=seeded(seed))
    return predictor


@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("head", HEADS)
def test_predictors_start_at_the_pooled_answer(architecture, head):
    advice, pooled = scaled(architecture, head)(normal(2, 4, 3)), COVARIANCES.mean(0)
    assert isinstance(advice, Advice)
    assert_close(advice.mean, MEANS.mean(0).expand(2, 4, 5))
    assert_close(advice.covariance[1, 3].diag(), pooled.diag(), rtol=1e-4, atol=0)
    if head == "full":
        assert_close(advice.covariance[1, 3], pooled, rtol=1e-4, atol=0)


@given(st.sampled_from(ARCHITECTURES), st.sampled_from(HEADS), st.integers(0, 99), st.floats(0.1, 100))
def test_advice_is_positive_definite_whatever_the_weights(architecture, head, seed, size):
    predictor = scaled(architecture, head, seed=seed, size=size).float()
    with torch.autocast("cpu", dtype=torch.bfloat16):
        advice = predictor(100 * normal(8, 3).float())
    assert advice.covariance.dtype == torch.float32
    assert torch.linalg.cholesky(advice.covariance).isfinite().all()


@pytest.mark.parametrize("head", ["diagonal", "full"])
def test_predictors_scale_features_and_targets_themselves(head):
    unit = torch.logspace(-6, 6, 5, dtype=torch.float64)
    plain, other = scaled("mlp", head, seed=0)(FEATURES + 9), scaled("mlp", head, unit, seed=0)(FEATURES * unit[:3] + 9)
    assert_close(other.mean / unit, plain.mean, atol=1e-6, rtol=0)
    assert_close(other.covariance / unit.outer(unit), plain.covariance, atol=1e-6, rtol=1e-6)


def test_bad_features_are_named():
    with pytest.raises(ValueError, match=r"\(\.\.\., 3\).*\(2, 4\)"):
        MLPPredictor(3, 5)(normal(2, 4))
    with pytest.raises(ValueError, match="features.*NaN"):
        MLPPredictor(3, 5)(torch.full((3,), torch.nan))


def test_an_ensemble_averages_leans_on_the_pooled_answer_and_carries_trust():
    members, pooled = [scaled("linear", "full", seed=k) for k in range(2)], scaled("constant", "full")
    ensemble = Ensemble(members, pooled)
    assert ensemble(FEATURES).trust is None
    ensemble.reliance.copy_(torch.tensor([1.0, 0.0]))
    ensemble.trust.copy_(torch.tensor([2.0, 30.0, 0.5]))
    with torch.no_grad():
        advice = pickle.loads(pickle.dumps(ensemble(FEATURES)))
    mean, covariance = advice
    assert_close(mean, (members[0](FEATURES).mean + members[1](FEATURES).mean) / 2)
    assert_close(covariance, pooled(FEATURES).covariance)
    assert advice.trust.covariance == 30
