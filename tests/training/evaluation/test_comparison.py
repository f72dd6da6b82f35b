import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats
from sklearn import covariance as sklearn_covariance
from torch.testing import assert_close

from torch_gaussadv import Advice, LowRank, TrustedAdvice
from torch_gaussadv.data.episodes import take_columns
from torch_gaussadv.errors import GaussAdvWarning
from torch_gaussadv.tables import FeatureEncoder
from torch_gaussadv.training import Groups, Model, calibrate, compare, cross_fit, evaluate
from torch_gaussadv.training.evaluation import steps
from torch_gaussadv.training.evaluation.baselines import standardized_ledoit_wolf
from torch_gaussadv.training.evaluation.curves import crossing
from torch_gaussadv.training.evaluation.evaluator import Evaluator


def normal(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def make_groups(n_groups, n, dim):
    """Rows of unit variance; the features are the true means."""
    means = 3 * normal(n_groups, dim)
    return Groups.from_list(list(means[:, None] + normal(n_groups, n, dim, seed=1)), means)


@pytest.mark.parametrize(("n", "dim"), [(4, 5), (40, 5), (6, 300)])
def test_the_standardised_baseline_matches_scikit_learn(n, dim):
    rows = (normal(n, dim) + normal(n, 1, seed=1)) * normal(dim, seed=2).exp()
    scale = rows.std(0, correction=0).numpy()
    expected = sklearn_covariance.ledoit_wolf(rows.numpy() / scale)[0] * np.outer(scale, scale)
    found = standardized_ledoit_wolf(rows, torch.ones(dim)).covariance
    assert isinstance(found, LowRank) == (dim > 256)
    np.testing.assert_allclose(found.dense() if dim > 256 else found, expected, atol=1e-10)


def test_the_baseline_does_not_depend_on_units():
    groups = make_groups(6, 20, 3)
    losses = []
    for units in (torch.ones(3).double(), torch.tensor([1e3, 1, 1e-3], dtype=torch.float64)):
        scaled = Groups(groups.rows * units, groups.sizes, groups.features, groups.units)
        losses.append(evaluate(Advice(groups.features * units, units.square().diag()), scaled, [5, 10]).advice_free)
    assert_close(*losses)


@pytest.mark.parametrize("dim", [4, 300])
def test_only_observed_cells_are_judged(dim):
    rows = torch.arange(dim).double().expand(3, dim).clone() / dim
    rows[:, 0] = math.nan
    groups = Groups.from_list([rows, normal(2, dim)], torch.zeros(2, 1))
    covariance = LowRank(normal(dim, 2), torch.ones(dim).double())
    advice = Advice(torch.zeros(dim).double(), covariance if dim > 256 else covariance.dense())
    expected = -stats.multivariate_normal(cov=covariance.dense()[1:, 1:]).logpdf(rows[0, 1:])
    assert float(evaluate(advice, groups, [0, 2], repeats=1).advised[0, 0]) == pytest.approx(expected)


def test_crossing_reaches_down_to_no_rows():
    curves = torch.tensor([[1.0, 1, 1], [5, 1, 1], [5, 3, 1]])
    sizes = torch.tensor([0.0, 1, 4])
    assert crossing(curves, sizes, torch.full((3,), 2.0)).tolist() == [0, 0.75, 2]
    assert crossing(curves, sizes, torch.full((3,), 2.0), linear=True).tolist() == [0, 0.75, 2.5]


def test_the_rows_needed_match_the_conjugate_prior(brief_fitting):
    # Advice whose error has variance 1/k is worth k rows, and the pooled advice's has variance 9.
    groups = make_groups(60, 28, 8)
    fair = groups.features + normal(60, 8, seed=2) / 2
    fair[7] = math.nan
    with pytest.warns(GaussAdvWarning, match="'fair' has no advice for 1 group.*'7'"):
        result = compare(
            groups, {"exact": Advice(groups.features), "fair": Advice(fair)}, score="mean", reference=10, repeats=8
        )
    needed = result.rows_needed
    assert needed["exact"].value == 0
    assert needed["fair"].value == pytest.approx(10 - 4, abs=1)
    assert needed["pooled advice"].value == pytest.approx(10 - 1 / 9, abs=0.5)
    assert needed["fair"].low < needed["fair"].value < needed["fair"].high
    assert result.advice_error["fair"].value == pytest.approx(math.sqrt(1 / 4 + 1 / 28), rel=0.1)
    assert result.to_json()["test_groups"] == 59
    assert "still beats pooled advice at the largest error" in str(result)


def test_the_conclusions_tell_what_pooling_saves_from_what_features_add(brief_fitting):
    groups = make_groups(24, 30, 4)
    results = compare(groups, {"exact advice": Advice(groups.features)}, score="mean").to_json()
    goal, exact, pooled, *others, assumed = results["conclusions"]
    assert "estimate a group's mean" in goal and len(others) == 3 and "rest on other groups' rows" in assumed
    assert "pooled advice needs" in pooled and "no clear difference from no advice" in pooled
    assert "exact advice needs" in exact and "Against pooled advice: ahead by" in exact


def test_no_source_is_calibrated_on_a_unit_that_it_is_tested_on(monkeypatch):
    plain = make_groups(12, 8, 2)
    groups = Groups(plain.rows, plain.sizes, plain.features, torch.arange(12) // 2)
    fixed = calibrate(groups, Advice(groups.features), effort=0.1)
    used = []
    monkeypatch.setattr(steps, "calibrate", lambda part, *_, **__: used.append(part.units) or fixed)
    held, advised = [], Evaluator.advised
    monkeypatch.setattr(Evaluator, "advised", lambda *arguments: held.append(arguments[-1]) or advised(*arguments))
    assert compare(groups, {}, repeats=1).savings.units.equal(groups.units)
    assert (sum(held) == 1).all()
    for tested, others in zip(held, used, strict=True):
        assert set(others.tolist()) == set(range(6)) - set(groups.units[tested].tolist())


@pytest.mark.filterwarnings("ignore:.*does not record the rows")
def test_a_model_is_matched_to_the_groups_by_name(brief_fitting):
    plain = make_groups(12, 8, 3)
    groups = Groups(plain.rows * torch.tensor([1, 10, 100]), plain.sizes, plain.features, plain.units, tuple("abc"))
    model = Model(cross_fit(groups, None).predictor, list("abc"), FeatureEncoder(dict.fromkeys("xyz")))
    turned = Groups(groups.rows[:, [2, 0, 1]], groups.sizes, groups.features, groups.units, tuple("cab"))
    first, second = (compare(x, {"model": model}, repeats=1).savings.advised["model"] for x in (groups, turned))
    assert_close(first, second)


@pytest.mark.parametrize(
    ("n_groups", "sources", "options", "message"),
    [
        (3, {}, {}, "at least 3 units"),
        (6, {"pooled advice": None}, {}, "another name"),
        (6, {"mine": Advice(torch.zeros(5, 2))}, {}, "'mine'.*shape"),
        (6, {}, {"reference": 8}, "reference"),
        (6, {}, {"score": "loss"}, "score"),
        (6, {}, {"test": torch.arange(6)}, "boolean mask"),
    ],
)
def test_bad_arguments_are_named(n_groups, sources, options, message):
    with pytest.raises(ValueError, match=message):
        compare(make_groups(n_groups, 8, 2), sources, **options)


@pytest.mark.parametrize("is_calibrated", [False, True])
def test_advice_that_names_its_columns_is_matched_by_name(is_calibrated, brief_fitting):
    groups, order = make_groups(8, 6, 3), [2, 0, 1]
    advice = TrustedAdvice(groups.features, torch.eye(3).double(), columns=("a", "b", "c"))
    advice = calibrate(groups, advice)(advice) if is_calibrated else advice
    shuffled = take_columns(advice, order)._replace(columns=("c", "a", "b"))
    named = replace(groups, columns=("a", "b", "c"))
    found = compare(named, {"as is": advice, "shuffled": shuffled}, test=torch.arange(8) < 2)
    assert found.advice_error["shuffled"] == pytest.approx(found.advice_error["as is"])
    assert_close(found.curves["shuffled"].advised, found.curves["as is"].advised)
