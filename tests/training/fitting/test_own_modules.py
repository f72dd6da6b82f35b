"""Modules of the user's own, through every step of the pipeline."""

import pytest
import torch
from helpers import eye, normal, seeded, small_groups
from torch import nn
from torch.testing import assert_close

from torch_gaussadv import Advice, TestAndOptimize, Trust, TrustedAdvice
from torch_gaussadv.predictors import LinearPredictor, predict
from torch_gaussadv.training import Groups, TaskDataModule, Tasks, calibrate, compare, cross_fit, evaluate, fit

pytestmark = pytest.mark.usefixtures("brief_fitting")

N_TOKENS, DIM = 6, 3
TOKENS = torch.randint(N_TOKENS, (40, 2), generator=seeded())
MEANS = 2 * normal(N_TOKENS, DIM)[TOKENS].mean(1)


class Own(nn.Module):
    def __init__(self, network, dim=DIM):
        super().__init__()
        self.network = network
        self.logs = nn.Parameter(torch.zeros(dim))

    def forward(self, features):
        return Advice(self.network(features), self.logs.exp().diag())


class Lookup(nn.Module):
    def __init__(self):
        super().__init__()
        self.table = nn.Parameter(torch.zeros(N_TOKENS, DIM))

    def forward(self, tokens):
        return self.table[tokens].mean(1)


def bag():
    return nn.EmbeddingBag.from_pretrained(torch.zeros(N_TOKENS, DIM), freeze=False)


@pytest.fixture(autouse=True)
def own_random_numbers():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def token_groups():
    return Groups.from_list(list(MEANS[:, None] + normal(len(MEANS), 12, DIM)), TOKENS)


@pytest.mark.parametrize("network", [bag, Lookup])
@pytest.mark.parametrize("make", [token_groups, lambda: Tasks("mean", TOKENS.short(), MEANS)])
def test_ids_reach_the_predictor_as_integers(make, network):
    tasks, predictor, held = make(), Own(network()), torch.arange(len(MEANS)) < 10
    fit(predictor, TaskDataModule(tasks.select(~held), tasks.select(held)), max_epochs=6, learning_rate=0.3)
    assert (predict(predictor, tasks.features).mean - MEANS).square().mean() < 0.1 * MEANS.square().mean()
    curves = evaluate(predictor, tasks.select(held), [3])
    assert curves.advised.mean() < curves.advice_free.mean()


def test_ids_go_through_cross_fitting_and_comparing():
    groups = token_groups()
    predictor = cross_fit(groups, lambda _: Own(bag()), n_folds=2, max_epochs=6, learning_rate=0.3).predictor
    assert predictor.reliance[0] == 1
    assert compare(groups, {"own": predictor}, test=groups.units < 8).advice_error["own"].value < 0.5


@pytest.mark.parametrize("dtype", [torch.int64, torch.int32, torch.uint8, torch.bool])
def test_whole_numbers_still_serve_as_measurements(dtype):
    features = TOKENS.to(dtype)
    for predictor in (Own(nn.Linear(2, DIM)), Own(nn.BatchNorm1d(2).eval()), LinearPredictor(2, DIM)):
        assert_close(predict(predictor, features).mean, predictor(features.float()).mean)


def test_counts_are_not_computed_with_as_integers_and_a_wrong_id_is_named():
    class Halve(nn.Module):
        def forward(self, counts):
            return counts * counts.new_tensor(0.5)

    assert_close(predict(Own(Halve()), TOKENS).mean, TOKENS / 2)
    with pytest.raises((IndexError, RuntimeError), match="out of|range"):
        predict(Own(bag()), TOKENS + N_TOKENS)


def test_a_float32_module_is_cross_fitted_on_float64_features():
    groups = small_groups(12)
    options = {"n_folds": 2, "max_epochs": 8, "learning_rate": 0.2, "calibrated": False}
    result = cross_fit(groups, lambda _: Own(nn.Linear(2, 4), 4), estimator=TestAndOptimize(method="sdp"), **options)
    assert (result.predictor(groups.features).mean - groups.mean).square().mean() < 0.1 * groups.mean.var(0).mean()


def test_dropout_is_off_while_a_predictor_is_evaluated():
    tasks = Tasks("joint", MEANS, MEANS, eye(DIM).expand(len(MEANS), -1, -1))
    predictor = Own(nn.Dropout(0.9))
    # With this, it cannot be copied.
    predictor.last_activation = 2 * predictor.logs
    assert evaluate(predictor, tasks, [0, 2]).advised[:, 0].max() < 1e-4 and predictor.training


def test_evaluate_agrees_with_compare_or_says_why_not():
    """Embeddings lie near a subspace. Trusted advice that knows only their means then loses by likelihood."""
    dim = 40
    means = normal(24, dim)
    rows = means[:, None] + normal(24, 30, 3, seed=1) @ normal(3, dim, seed=2) + 0.1 * normal(24, 30, dim, seed=3)
    groups = Groups.from_list(list(rows), means + 0.3 * normal(24, dim, seed=4))
    predictor, test, sizes = Own(nn.Identity(), dim), groups.units < 8, [0, 1, 2, 3, 5, 10, 20]
    predictor.logs.data = 2 * normal(dim, seed=5).float()
    found = compare(groups, {"own": predictor}, test=test, score="mean")
    assert found.rows_needed["own"].high < 10

    trusted = TrustedAdvice(groups.features[test], eye(dim), Trust(10.0, 1000.0, 0.0))
    needed = evaluate(trusted, groups.select(test), [5, 10]).samples_to_match(10)
    assert tuple(needed)[::2] == (torch.inf, torch.inf)
    for words in ("more than the 10 rows tried", "score='mean'", "compare first calibrates"):
        assert words in str(needed) and words in repr(needed)
    assert "(" not in str(evaluate(predictor, groups.select(test), sizes, score="mean").samples_to_match(10))

    advice = Advice(groups.features, eye(dim))
    calibrated = calibrate(groups.select(~test), Advice(groups.features[~test], eye(dim)))(advice)
    found = compare(groups, {"own": calibrated}, test=test, score="mean")
    alone = evaluate(calibrated._replace(mean=calibrated.mean[test]), groups.select(test), sizes, score="mean")
    assert alone.samples_to_match(10) == pytest.approx(found.rows_needed["own"])
