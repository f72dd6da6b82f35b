"""The network that all columns share: alone, through Lightning, in a model, and inside ``estimate_groups``."""

import json
import math

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import FIXTURES, normal
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from torch.testing import assert_close

from torch_gaussadv import Model, estimate_groups
from torch_gaussadv.predictors import SharedPredictor
from torch_gaussadv.tables import FeatureEncoder
from torch_gaussadv.training import AdviceModule, Groups, TaskDataModule, fit

RESPONDING, EFFECT, ADVICE_NOISE, N = 0.05, 1.5, 0.25, 5
SLOPE = 1 / (1 + ADVICE_NOISE**2 / (RESPONDING * EFFECT**2))
NOTE = "a network that all columns share"


def screen(n_groups=80, dim=40, seed=0, responding=RESPONDING):
    """Few cells respond, and the advice is the truth with noise. The truth, the advice and the rows (G, N, d)."""
    random = np.random.default_rng(seed)
    truth = random.normal(0, EFFECT, (n_groups, dim)) * (random.random((n_groups, dim)) < responding)
    return truth, random.normal(truth, ADVICE_NOISE), random.normal(truth[:, None], 1, (n_groups, N, dim))


def bayes(observed, noise):
    """The posterior mean under the prior that ``screen`` draws from."""
    slab = RESPONDING * stats.norm.pdf(observed, scale=math.sqrt(EFFECT**2 + noise))
    spike = (1 - RESPONDING) * stats.norm.pdf(observed, scale=math.sqrt(noise))
    return slab / (slab + spike) * observed * EFFECT**2 / (EFFECT**2 + noise)


def bayes_with_rows(advice, rows):
    precision = 1 / ADVICE_NOISE**2 + N
    return bayes((advice / ADVICE_NOISE**2 + rows.sum(1)) / precision, 1 / precision)


def error(found, truth):
    return float(np.square(np.asarray(found) - truth).mean())


def progress(found, linear, best, truth):
    """Both rules know every column's level, which the network has to learn."""
    return (error(linear, truth) - error(found, truth)) / (error(linear, truth) - error(best, truth))


def frame(values):
    values = values.reshape(len(values), -1, values.shape[-1])
    table = pd.DataFrame(values.reshape(-1, values.shape[-1])).add_prefix("c")
    return table.assign(group=np.arange(len(values)).repeat(values.shape[1]))


def estimated(rows, advice):
    result = estimate_groups(frame(rows), by="group", advice=frame(advice), progress=False)
    table = result.to_frame()
    return result, *(table[name].to_numpy().reshape(advice.shape) for name in ("mean", "low", "high"))


def test_a_table_goes_most_of_the_way_from_the_best_slope_to_the_bayes_rule():
    truth, advice, rows = screen()
    result, mean, low, high = estimated(rows, advice)
    share = 1 / (1 + 1 / (N * error(SLOPE * advice, truth)))
    linear = (1 - share) * SLOPE * advice + share * rows.mean(1)
    assert progress(mean, linear, bayes_with_rows(advice, rows), truth) > 0.75
    assert ((low <= truth) & (truth <= high)).mean() > 0.9 - 3 * math.sqrt(0.09 / truth.size)
    assert any(NOTE in note for note in result.notes)


@pytest.mark.parametrize("kind", ["linear", "useless", "constant"])
def test_advice_that_one_slope_serves_is_left_to_the_mixed_model(kind, monkeypatch):
    truth, advice, rows = screen(dim=20, responding=1)
    advice = {"linear": advice, "useless": advice[::-1], "constant": 0 * advice + 0.1}[kind]
    mean = estimated(rows, advice)[1]
    monkeypatch.setattr("torch_gaussadv.analysis.borrowing.refine", lambda *_: None)
    assert error(mean, truth) < 1.02 * error(estimated(rows, advice)[1], truth)


def test_columns_in_which_the_shared_rule_is_wrong_keep_their_own_slope():
    truth, advice, rows = screen()
    advice[:, :8] *= -1
    mean = estimated(rows, advice)[1]
    assert error(mean[:, :8], truth[:, :8]) < 0.25 / N


def test_the_order_of_the_rows_does_not_matter_nor_do_gaps_or_groups_without_advice_break_it():
    truth, advice, rows = screen(dim=20)
    rows[np.random.default_rng(1).random(rows.shape) < 0.3] = np.nan
    table, said = frame(rows), frame(advice).iloc[2:]
    with pytest.warns(match="lacks a prediction"), torch.inference_mode():
        first, second = (
            estimate_groups(x, by="group", advice=said).to_frame().sort_values(["group", "column"], ignore_index=True)
            for x in (table, table.sample(frac=1, random_state=0))
        )
    pd.testing.assert_frame_equal(first, second, atol=1e-6)
    mean = first.pivot(index="group", columns="column", values="mean")[list(table)[:-1]]
    assert error(mean[2:], truth[2:]) < 0.1 / N


def test_lightning_trains_it_to_keep_large_effects_and_to_know_their_errors(tmp_path):
    truth, advice, rows = screen(160)
    groups = Groups.from_list(list(torch.tensor(rows)), torch.tensor(advice))
    held = torch.arange(160) >= 120
    predictor = SharedPredictor(0, 40, "features", covariance="diagonal")
    data = TaskDataModule(groups.select(~held), groups.select(held), n_support=[N])
    fit(predictor, data, max_epochs=12, learning_rate=0.03, checkpoint_dir=tmp_path)

    truth, advice, _ = screen(200, seed=1)
    features = torch.tensor(advice)
    with torch.no_grad():
        found = predictor(features)
    assert progress(found.mean, SLOPE * advice, bayes(advice, ADVICE_NOISE**2), truth) > 0.75
    is_large = np.abs(advice) > 3 * ADVICE_NOISE
    assert found.uncertainty[is_large].mean() > 3 * found.uncertainty[~is_large].median()

    Model(predictor, [f"c{j}" for j in range(40)], FeatureEncoder({})).save(tmp_path / "shared.model")
    stored = Model.load(tmp_path / "shared.model"), AdviceModule.load_from_checkpoint(tmp_path / "best.ckpt")
    for again in (x.predictor(features) for x in stored):
        assert_close([*again, again.uncertainty], [*found, found.uncertainty])


def test_it_refines_a_frozen_copy_of_any_module():
    network = torch.nn.Sequential(torch.nn.Linear(3, 5), torch.nn.Dropout())
    predictor = SharedPredictor(3, 5, network).train()
    features = normal(2, 7, 3).float()
    assert_close(predictor(features).mean, network.eval()(features))
    predictor(features).mean.sum().backward()
    assert network[0].weight.requires_grad and all(x.grad is None for x in predictor.advice.parameters())


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.floats(1e-3, 1e3))
def test_neither_the_order_nor_the_units_of_the_columns_matter(seed, unit):
    advice, described = normal(12, 6, seed=seed), normal(6, 2, seed=seed + 1)
    means, features = advice + normal(12, 6, seed=seed + 2), normal(12, 3, seed=seed + 3)

    def advised(order, units):
        predictor = SharedPredictor(3, 6, "features", column_features=described[order]).double()
        for k, weights in enumerate(predictor.parameters()):
            weights.data += normal(*weights.shape, seed=k) / 3
        inputs = torch.cat([features, (advice * units)[:, order]], -1)
        predictor.fit_scaling(inputs, (means * units)[:, order], units[order].square().diag()[None])
        found = predictor(inputs)
        return found.mean[:, order.argsort()] / units, found.uncertainty[:, order.argsort()] / units.square()

    units = torch.tensor([unit, 1, 2, 3, 1 / unit, 1], dtype=torch.float64)
    assert_close(
        advised(torch.tensor([2, 0, 1, 5, 4, 3]), units), advised(torch.arange(6), units**0), atol=1e-5, rtol=1e-5
    )


def described_table(n_groups, seed):
    """Each mean is a product of its group's features and its column's."""
    columns = np.random.default_rng(0).normal(size=(30, 2))
    random = np.random.default_rng(seed)
    features = random.normal(size=(n_groups, 4))
    truth = 0.2 * features[:, :2] @ columns.T
    table = frame(random.normal(truth[:, None], 1, (n_groups, 3, 30)))
    described = pd.DataFrame(features, columns=list("wxyz"))
    return table.join(described, on="group"), described, truth, pd.DataFrame(columns, list(table)[:-1])


def test_a_model_gains_from_features_of_the_columns_and_stores_the_network(tmp_path):
    table, _, _, columns = described_table(24, 1)
    options = {"predictor": "linear", "epochs": 1, "progress": False}
    plain = Model.fit(table, "group", list("wxyz"), **options)
    shared = Model.fit(table, "group", list("wxyz"), column_features=columns[::-1], **options)
    later, features, truth, _ = described_table(200, 2)
    assert error(shared.advise(features).mean, truth) < 0.6 * error(plain.advise(features).mean, truth)
    shared.save(tmp_path / "shared.model")
    assert_close(Model.load(tmp_path / "shared.model").advise(features).mean, shared.advise(features).mean)
    means = estimate_groups(later[:9], by="group", advice=tmp_path / "shared.model").to_frame()["mean"]
    assert error(means, truth[:3].ravel()) < 0.3 / 3


def test_a_stored_network_gives_the_advice_that_it_gave():
    advice = Model.load(FIXTURES / "model-v7.safetensors").advise(dict(zip("wxyz", (1, 0, -1, 2), strict=True)))
    expected = json.loads((FIXTURES / "expected-shared.json").read_text(encoding="utf-8"))
    uncertainty = getattr(advice.uncertainty, "variance", advice.uncertainty)
    assert_close([advice.mean.tolist(), uncertainty.tolist()], expected)


@pytest.mark.parametrize(
    ("columns", "kind", "message"),
    [
        (np.zeros((30, 2)), TypeError, "by column name"),
        ({"c0": [1.0]}, ValueError, "lack 'c1'"),
        ({f"c{j}": [0.0] * (1 + j % 2) for j in range(30)}, ValueError, "equally many"),
        ({f"c{j}": math.nan for j in range(30)}, ValueError, "column_features"),
    ],
)
def test_bad_features_of_the_columns_are_named(columns, kind, message):
    with pytest.raises(kind, match=message):
        Model.fit(described_table(8, 0)[0], "group", list("wxyz"), column_features=columns)


def test_bad_arguments_are_named():
    with pytest.raises(TypeError, match="advice must be a module"):
        SharedPredictor(1, 3, torch.zeros(3))
    with pytest.raises(ValueError, match=r"shape \(3, q\)"):
        SharedPredictor(1, 3, column_features=torch.zeros(2, 3))
    with pytest.raises(ValueError, match=r"means of shape \(..., 3\)"):
        SharedPredictor(1, 3, torch.nn.Linear(1, 2))(torch.zeros(1))


@pytest.mark.parametrize("covariance", [None, "full"])
def test_every_trainable_weight_gets_a_gradient_as_ddp_requires(covariance):
    predictor = SharedPredictor(3, 6, torch.nn.Linear(3, 6), covariance=covariance)
    advice = predictor(normal(4, 3).float())
    parts = [advice.mean, advice.uncertainty, *([advice.covariance] if covariance else [])]
    sum(x.sum() for x in parts).backward()
    assert not [name for name, x in predictor.named_parameters() if x.requires_grad and x.grad is None]
