"""The torch classifier, against dense formulas, refits, finite differences and simulation."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import assert_rate_at_most, calibration_for, eye, normal, random_covariance, seeded
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from torch_gaussadv import Advice, FewShotClassifier, LowRank
from torch_gaussadv.classifying import posterior as posterior_module
from torch_gaussadv.classifying.held_out import LeaveOneOut
from torch_gaussadv.classifying.posterior import Posterior, Weights
from torch_gaussadv.classifying.prior import Prior
from torch_gaussadv.classifying.read import read_inputs
from torch_gaussadv.classifying.support import Support
from torch_gaussadv.gaussians.low_rank import averaged
from torch_gaussadv.training import calibrate

MODULE = FewShotClassifier()


def episode(counts, dim, *batch, error=0.5, apart=1.0, seed=0, queries=5):
    """Rows, labels, queries, their labels, and advice that is off by ``error`` in each column."""
    means = apart * normal(*batch, len(counts), dim, seed=seed)
    labels, truth = (torch.arange(len(counts)).repeat_interleave(torch.tensor(n)) for n in (counts, queries))
    rows, asked = (means[..., y, :] + normal(*batch, len(y), dim, seed=seed + k) for k, y in ((1, labels), (2, truth)))
    return rows, labels, asked, truth, means + error * normal(*means.shape, seed=seed + 3)


def accuracy(logits, truth):
    return float((logits.argmax(-1) == truth).double().mean())


def dense_covariances(metric):
    return (metric.shared.dense().inverse() - metric.directions.mT @ metric.directions).inverse()


@pytest.mark.parametrize("dim", [3, 30])
def test_logits_are_tempered_student_densities(dim):
    rows, labels, queries, _, advice = episode([3, 0, 6, 1], dim)
    classes = MODULE.fit(rows, labels, advice)
    shapes = dense_covariances(classes.metric) * classes.variances.mT[..., None]
    densities = [stats.multivariate_t(*pair, df=4).logpdf(queries) for pair in zip(classes.means, shapes, strict=False)]
    expected = special.log_softmax(np.array(densities).T / float(classes.temperature), axis=1)
    np.testing.assert_allclose(classes.logits(queries), expected, atol=1e-8)


@pytest.mark.parametrize("dim", [3, 30])
@pytest.mark.parametrize("own", [None, 0.2])
def test_a_held_out_row_sees_the_dense_fit_to_the_others(dim, own):
    rows, labels = episode([3, 2, 5, 1], dim)[:2]
    weights = 1 + normal(len(rows), seed=9).abs()
    support = Support.of(rows, labels, weights, torch.full((4, dim), math.nan).double())
    posterior = Posterior(support, Prior.of_units(support))
    settings = Weights(rows.new_full((1, 1), 5), own and rows.new_full((1, 1), own))
    held = LeaveOneOut.of(posterior, 100)
    distances = held.predict(settings).distances
    variance = posterior.means.variance[:, 0]
    error = variance / (1 - variance * support.counts[:, 0])
    members = torch.nn.functional.one_hot(labels).double()

    def regress(kept, centre=None):
        """Generalised least squares for the centre, and then the best linear predictor of each class's effect."""
        x, z = rows[kept], members[kept]
        precision = (torch.diag(1 / weights[kept]) + z * error @ z.T).inverse()
        centre = precision.sum(0) @ x / precision.sum() if centre is None else centre
        reading = (z * error).T @ precision
        spread = error - error * (reading @ z).diagonal() + (1 - reading.sum(1)).square() / precision.sum()
        return centre, centre + reading @ (x - centre), spread, (x - centre).T @ precision @ (x - centre)

    whole_centre = regress(torch.arange(len(rows)))[0]
    for place, row in enumerate(held.rows[: len(rows)]):
        kept = (rows != row).any(-1)
        _, means, spread, scatter = regress(kept)
        shared = (5 * posterior.means.scale * posterior.prior.covariance.dense() + scatter) / (5 + weights.sum())
        for k in range(4):
            covariance = shared + (own or 0) * regress(kept & (labels == k), whole_centre)[3]
            offset = row - means[k]
            assert_close(distances[place, k], offset @ covariance.inverse() @ offset / (1 + spread[k]))


def test_a_held_out_row_has_no_part_in_a_calibrations_mean():
    rows, labels = episode([3, 2, 4], 6)[:2]
    support, earlier, _, _ = read_inputs(rows, labels, calibration_for()(calibrated_input(3)), None)
    held = LeaveOneOut.of(Posterior(support, Prior.of_earlier(support, earlier, rows.new_ones(1, 1))), 100)
    others = (labels == held.labels[0]) & (rows != held.rows[0]).any(-1)
    without = earlier.means(rows[others].mean(0)[None], rows.new_full((1, 1), 2), support.advice[:1])
    assert_close((held.for_own - held.rows)[0], (held.posterior.values[0] - without)[0])


def calibrated_input(count):
    return Advice(normal(count, 6, seed=5), eye(6))


@pytest.mark.parametrize(("counts", "dim"), [([2, 0, 3], 3), ([1, 1, 2], 12), ([1, 1, 1], 6)])
def test_gradients_reach_rows_queries_and_advice(counts, dim):
    rows, labels, queries, _, advice = episode(counts, dim, queries=1)
    rows = rows * torch.logspace(0, 0.5, dim)
    inputs = [x.clone().requires_grad_() for x in (rows, queries, advice)]
    assert torch.autograd.gradcheck(lambda x, q, a: MODULE(x, labels, q, a), inputs, fast_mode=True)
    assert all(x.abs().sum() > 0 for x in torch.autograd.grad(MODULE(inputs[0], labels, *inputs[1:]).sum(), inputs))


@pytest.mark.parametrize("dim", [3, 12])
def test_asking_without_a_gradient_first_does_not_lose_it(dim):
    rows, labels, queries, _, _ = episode([2, 3], dim)
    rows.requires_grad_()
    classes = MODULE.fit(rows, labels)
    classes.p_value(queries)
    assert_close(
        *(torch.autograd.grad(x.sum(), rows) for x in (classes.logits(queries), MODULE(rows, labels, queries)))
    )


def test_gradients_pass_through_a_calibration():
    rows, labels, queries, _, advice = episode([2, 0, 3], 6, queries=1)
    inputs = [x.clone().requires_grad_() for x in (rows, advice)]
    calibration = calibration_for()
    assert torch.autograd.gradcheck(
        lambda x, a: MODULE(x, labels, queries, calibration(Advice(a, eye(6)))), inputs, fast_mode=True
    )


@pytest.mark.parametrize("advised", [False, True])
def test_gradients_are_finite_on_ties_constants_and_empty_classes(advised):
    rows = torch.tensor([[1.0, 0, 5], [1, 0, 5], [1, 0, 5], [math.nan] * 3], requires_grad=True)
    advice = torch.tensor([[1.0, 0, 5], [1, 0, 5], [math.nan] * 3], requires_grad=True)
    logits = MODULE(rows, [0, 0, 1, -1], rows[:2] + 1, advice if advised else None, n_classes=3)
    torch.nn.functional.cross_entropy(logits, torch.tensor([0, 1])).backward()
    assert logits[:, 2].isneginf().all() and rows.grad.isfinite().all()
    assert not advised or advice.grad.isfinite().all()


@given(st.lists(st.integers(0, 7), min_size=2, max_size=4), st.sampled_from([1, 5, 20]), st.integers(0, 99))
def test_an_episode_depends_on_neither_its_batch_nor_its_padding_nor_its_order(counts, dim, seed):
    rows, labels, queries, _, advice = episode(counts, dim, 2, seed=seed)
    advice[0, 0] = math.nan
    order = torch.randperm(len(labels) + 9, generator=seeded(seed))
    padded = torch.cat([rows, torch.full((2, 9, dim), math.nan)], 1)[:, order]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(posterior_module, "MOST_OWN_ROWS", 4)
        together = MODULE.fit(padded, torch.cat([labels, torch.full((9,), -1)])[order], advice)
        for k in range(2):
            alone = MODULE.fit(rows[k], labels, advice[k])
            assert_close(together.logits(queries)[k], alone.logits(queries[k]))
            assert_close(together.p_value(queries)[k], alone.p_value(queries[k]))


@given(st.integers(1, 5), st.integers(0, 99))
def test_units_that_differ_and_shifts_change_nothing(n, seed):
    rows, labels, queries, _, advice = episode([n] * 5, 8, seed=seed)

    def logits(units, shift):
        return MODULE(rows * units + shift, labels, queries * units + shift, advice * units + shift)

    units = torch.logspace(-4, 4, 8).double()
    assert_close(logits(units, 0), logits(-units.flip(0), 50), atol=1e-6, rtol=1e-6)


def test_one_column_in_another_unit_does_not_decide_among_many_alike():
    rows, labels, queries, truth, _ = episode([2] * 6, 60, 20, apart=0.6, queries=20)
    units = torch.ones(60).index_fill(0, torch.tensor(0), 1e4)
    assert (
        accuracy(MODULE(rows * units, labels, queries * units), truth)
        > accuracy(MODULE(rows, labels, queries), truth) - 0.02
    )


@pytest.mark.parametrize("n", [1, 3])
def test_good_advice_pays_and_bad_advice_costs_little(n):
    rows, labels, queries, truth, advice = episode([n] * 8, 40, 30, apart=0.5, error=0.2, queries=20)
    none, good, shuffled, huge = (
        accuracy(MODULE(rows, labels, queries, x), truth)
        for x in (None, advice, advice.roll(1, 0), 1e3 * advice.roll(1, 0))
    )
    assert good > none + 0.1 and min(shuffled, huge) > none - 0.015


def test_classes_without_rows_are_found_by_their_advice():
    rows, labels, queries, truth, advice = episode([4, 4, 4, 4, 0, 0], 30, error=0.3, queries=40)
    assert accuracy(MODULE(rows, labels, queries, 2 * advice + 3)[truth > 3], truth[truth > 3]) > 0.9
    assert accuracy(MODULE(rows[:0], labels[:0], queries, advice), truth) > 0.95


@pytest.mark.parametrize("counts", [[2] * 10, [1, 2, 4, 8, 16] * 2])
def test_probabilities_and_p_values_hold_for_gaussian_classes(counts):
    rows, labels, queries, truth, advice = episode(counts, 20, 60, apart=0.7, queries=10)
    classes = MODULE.fit(rows, labels, advice)
    confidence, chosen = classes.logits(queries).exp().max(-1)
    assert abs(float((confidence - (chosen == truth).double()).mean())) < 0.05
    # One query an episode and class, since those of an episode are not independent.
    p_values = classes.p_value(queries[:, ::10])
    assert_rate_at_most(p_values[:, ::3].flatten() <= 0.1, 0.1)
    assert 0.45 < p_values.mean() < 0.6
    assert (classes.p_value(queries + 10) == 1 / (len(labels) + 1)).all()


def test_copies_of_rows_add_nothing_but_ties_by_chance_count():
    rows, labels, queries, _, advice = episode([3, 2, 4], 10)
    once, often = MODULE.fit(rows, labels, advice), MODULE.fit(rows.repeat(4, 1), labels.repeat(4), advice)
    assert_close(*([x.logits(queries), x.p_value(queries)] for x in (once, often)))
    rows, labels = episode([40, 40], 2)[:2]
    assert MODULE.fit(rows.round(), labels).held_out.isfinite().sum() == 80


def test_there_may_be_no_episodes_or_no_queries():
    rows, labels, queries, _, advice = episode([2, 3], 4, 0)
    assert MODULE(rows, labels, queries, advice).shape == (0, 10, 2)
    assert MODULE(normal(5, 4), labels, normal(0, 4)).shape == (0, 2)


def test_a_calibration_from_earlier_classes_pays():
    root = random_covariance(12) / 4

    def classes(count, seed):
        means = normal(count, 12, seed=seed)
        return means, means[:, None] + normal(count, 20, 12, seed=seed + 1) @ root.double() * 3

    means, rows = classes(40, 0)
    calibration = calibrate(rows, Advice(means + normal(40, 12, seed=2)), effort=0.2)
    means, rows = (x.unflatten(0, (30, 5)) for x in classes(150, 3))
    advice, labels = means + normal(30, 5, 12, seed=5), torch.arange(5)
    alone, calibrated = (
        MODULE(rows[:, :, :2].flatten(1, 2), labels.repeat_interleave(2), rows[:, :, 2:].flatten(1, 2), x)
        for x in (advice, calibration(Advice(advice)))
    )
    truth = labels.repeat_interleave(18)
    assert accuracy(calibrated, truth) > accuracy(alone, truth) + 0.02


@pytest.mark.parametrize("rank", [1, 4])
def test_the_average_of_low_rank_covariances(rank):
    each = LowRank(normal(2, 3, 7, rank), normal(3, 7).exp())
    assert_close(averaged(each).dense(), each.dense().mean(1))


def test_gaps_are_integrated_out():
    rows, labels, queries = episode([5, 5, 5], 4)[:3]
    classes = MODULE.fit(rows, labels)
    shapes = classes.metric.shared.dense()[:2, :2] * classes.variances.mT[..., None]
    pairs = zip(classes.means[:, :2], shapes, strict=False)
    densities = np.array([stats.multivariate_t(*pair, df=4).logpdf(queries[:, :2]) for pair in pairs])
    expected = special.log_softmax(densities.T / float(classes.temperature), axis=1)
    np.testing.assert_allclose(
        classes.logits_with_gaps(queries.index_fill(1, torch.tensor([2, 3]), math.nan)), expected
    )


@pytest.mark.parametrize("n", [2, 8])
def test_no_matrix_is_built_for_each_class(n):
    class Largest(TorchDispatchMode):
        numbers = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            self.numbers = max(self.numbers, result.numel() if isinstance(result, torch.Tensor) else 0)
            return result

    rows, labels, queries, _, advice = episode([n] * 30, 200)
    with Largest() as largest:
        MODULE(rows, labels, queries, advice)
    assert largest.numbers < 30 * 200**2 / 10


def test_it_follows_the_dtype_and_the_columns_names_and_leaves_the_rng():
    rows, labels, queries, _, advice = episode([3, 4], 6)
    state, names = torch.get_rng_state(), list("abcdef")
    expected = MODULE(rows, labels, queries, advice)
    with torch.autocast("cpu"):
        assert_close(
            MODULE(rows.float(), labels, queries.float(), Advice(advice.float())),
            expected.float(),
            atol=1e-3,
            rtol=1e-3,
        )
    frames = [pd.DataFrame(x, columns=names) for x in (rows, queries, advice)]
    assert_close(MODULE(frames[0], labels, frames[1][names[::-1]], frames[2][list("bacfed")]), expected)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rows": normal(4)}, "rows must have shape"),
        ({"rows": normal(4, 3) / 0}, "rows must be finite"),
        ({"rows": normal(4, 3) * 1e200}, "too large"),
        ({"labels": [0, 1]}, "a label for each of the 4 rows"),
        ({"labels": [0, 0.5, 1, 1]}, "whole numbers from 0.*0.5"),
        ({"labels": [0, -100, 1, 1]}, "for padding, not -100"),
        ({"labels": list("aabb")}, "AdvisedClassifier takes any"),
        ({"labels": [1, 1, 2, 2]}, "a label 2, but only 2 classes"),
        ({"labels": [-1] * 4, "advice": None, "n_classes": 2}, "no class has rows or advice"),
        ({"advice": normal(3)}, "a mean for each"),
        ({"advice": torch.tensor([[0, math.nan, 0], [0, 0, 0]])}, "not all NaN"),
        ({"advice": normal(2, 2, 3), "rows": normal(3, 4, 3)}, "do not broadcast"),
        ({"n_classes": 3}, "a row for 2 classes"),
        ({"queries": normal(2, 4)}, "queries must have shape"),
        ({"queries": normal(2, 3) * math.nan}, "queries must be finite"),
    ],
)
def test_bad_input_is_named(change, message):
    arguments = {"rows": normal(4, 3), "labels": [0, 0, 1, 1], "queries": normal(2, 3), "advice": normal(2, 3)}
    with pytest.raises((ValueError, TypeError), match=message):
        MODULE(**arguments | change)
