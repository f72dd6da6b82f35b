"""Rows with ties, copies and gaps, as ordinary tables have them."""

import math

import pytest
import torch
from helpers import eye, normal, seeded, standard, zeros
from scipy import stats
from torch.testing import assert_close

from torch_gaussadv import Advice, Moments, TestAndOptimize, TestAndOptimizeMean
from torch_gaussadv.functional import kl_divergence
from torch_gaussadv.training import Groups, calibrate

JOINT = TestAndOptimize(validate=False)
GAPPY = TestAndOptimize(allow_missing=True)


def uniform(*shape, seed=0):
    return torch.rand(shape, generator=seeded(seed + 100), dtype=torch.float64)


def chain(dim, correlation):
    index = torch.arange(dim)
    return correlation ** (index[:, None] - index).abs().double()


def chained(*shape, correlation, seed=0):
    return normal(*shape, seed=seed) @ torch.linalg.cholesky(chain(shape[-1], correlation)).T


def with_gaps(rows, share, seed=0):
    return rows.masked_fill(uniform(*rows.shape, seed=seed) < share, math.nan)


def alarms(estimate, rows):
    return float((estimate.p_value(rows) < 0.01).double().mean())


SPOILERS = {
    "rectified": lambda z: (z + torch.linspace(-2, 1, z.shape[-1])).relu(),
    "counted": lambda z: (z + torch.linspace(-2, 1, z.shape[-1])).exp().floor(),
    "clipped": lambda z: (z + torch.linspace(-2.5, 2.5, z.shape[-1])).clamp(-1, 1),
    "rounded": lambda z: (z * torch.linspace(0.25, 2, z.shape[-1])).round(),
    "one-hot": lambda z: torch.nn.functional.one_hot(z.argmax(-1), z.shape[-1])[..., 1:].double(),
}


@pytest.mark.parametrize("name", SPOILERS)
@pytest.mark.parametrize(("n", "dim", "calibrated"), [(10, 16, False), (10, 16, True), (7, 64, False)])
def test_no_group_falls_far_behind_exact_advice(name, n, dim, calibrated):
    new, rows = SPOILERS[name](normal(20_000, dim)), SPOILERS[name](normal(200, n, dim, seed=1))
    exact = advice = Advice(new.mean(0), new.T.cov())
    if calibrated:
        earlier = Groups.from_list(list(SPOILERS[name](normal(40, 30, dim, seed=2))), zeros(40, 0))
        advice = calibrate(earlier, exact, effort=0.3)(exact)
    # The exact advice has the rows' own moments, so this is the loss in their log-likelihood.
    assert kl_divergence(exact, JOINT(rows, advice)).max() < 30


def test_one_more_zero_changes_a_calibrated_count_smoothly():
    earlier = normal(40, 30, 4) + 0.5 * normal(40, 1, 4, seed=1)
    earlier[..., 0] = (uniform(40, 30) < 0.4) * (0.6 * normal(40, 30, seed=2) + 1.7).exp().round()
    pooled = Advice(earlier.mean((0, 1)), earlier.flatten(0, 1).T.cov())
    advice = calibrate(Groups.from_list(list(earlier), zeros(40, 0)), pooled, effort=0.3)(pooled)
    rows = torch.cat([zeros(20, 5, 1), normal(20, 5, 3, seed=3)], -1)
    four, five = JOINT(rows[:, :4], advice), JOINT(rows, advice)
    assert (five.variance[:, 0] / four.variance[:, 0]).min() > 0.5
    assert (five.interval()[1][:, 0] > pooled.mean[0]).all()


@pytest.mark.parametrize("as_moments", [False, True])
def test_a_column_of_zeros_has_an_interval_but_a_small_one_is_learned(as_moments):
    rows = normal(10, 4) * torch.tensor([0, 1e-4, 1, 1])
    estimate = JOINT(Moments.from_samples(rows) if as_moments else rows, standard(4))
    assert estimate.variance[0] > 1e-3 and estimate.variance[1] < 1e-6 and estimate.interval()[1][0] > 0.01


def test_a_direction_in_which_no_row_moved_keeps_some_variance():
    rotation = torch.linalg.qr(normal(6, 6)).Q
    rows = torch.cat([normal(50, 30, 5), zeros(50, 30, 1)], -1) @ rotation
    assert (rotation[-1] @ JOINT(rows, standard(6)).covariance @ rotation[-1]).min() > 1 / 32


@pytest.mark.parametrize(("distinct", "dim"), [(5, 20), (3, 20), (30, 20), (2, 128)])
@pytest.mark.parametrize("jitter", [0, 0.05])
@pytest.mark.parametrize("order", ["runs", "rounds"])
def test_copies_do_not_make_every_new_row_an_alarm(distinct, dim, jitter, order):
    own = chained(20, distinct, dim, correlation=0.5)
    rows = own.repeat_interleave(4, 1) if order == "runs" else own.repeat(1, 4, 1)
    estimate = JOINT(rows + jitter * normal(*rows.shape, seed=1), standard(dim))
    assert alarms(estimate, chained(20, 50, dim, correlation=0.5, seed=2)) < 0.1


@pytest.mark.parametrize(("distinct", "copies"), [(5, 60), (5, 300), (40, 10)])
def test_any_number_of_exact_copies_is_found(distinct, copies):
    own = normal(distinct, 40)
    for rows in (own.repeat(copies, 1), own.repeat_interleave(copies, 0)):
        assert_close(JOINT(rows, standard(40)).covariance, JOINT(own, standard(40)).covariance)


@pytest.mark.parametrize("noise", [0, 0.05])
def test_draws_from_tight_clusters_keep_their_mean_and_their_spread(noise):
    centres = normal(4, 20)
    rows = centres[torch.randint(4, (200,), generator=seeded())] + noise * normal(200, 20, seed=1)
    estimate = JOINT(rows, standard(20))
    assert (estimate.mean - rows.mean(0)).square().sum() < 0.1 * rows.var(0).sum() / 200 * 20
    assert noise == 0 or kl_divergence((rows.mean(0), rows.T.cov()), estimate) < 2


@pytest.mark.parametrize("name", ["rectified", "copied"])
def test_gradients_reach_tied_and_copied_rows(name):
    def run(own):
        rows = SPOILERS[name](own) if name in SPOILERS else own.repeat(3, 1)
        estimate = JOINT(rows, standard(8))
        return torch.cat([estimate.mean, estimate.covariance.flatten(), *estimate.interval()])

    assert torch.autograd.gradcheck(run, normal(6, 8).requires_grad_(), atol=1e-5, fast_mode=True)


def test_a_weighted_row_stays_in_one_fold():
    rows = normal(20, 5, 20)
    assert_close(JOINT(rows, standard(20), weights=zeros(5) + 4).covariance, JOINT(rows, standard(20)).covariance)


@pytest.mark.parametrize("name", ["coins", "one-hot", "dry days"])
def test_values_that_repeat_by_chance_are_no_copies(name):
    rows = {
        "coins": (uniform(400, 3) < 0.3).double(),
        "one-hot": SPOILERS["one-hot"](normal(400, 12)),
        "dry days": normal(400, 8).abs() * (uniform(400, 1) < 0.5),
    }[name]
    estimate = JOINT(rows, Advice(zeros(rows.shape[1]) + 0.5, 4 * eye(rows.shape[1])))
    assert kl_divergence((rows.mean(0), rows.T.cov()), estimate) < 0.15


@pytest.mark.parametrize("dim", [2, 10])
def test_robustness_keeps_the_ones_of_sparse_columns_and_drops_a_wild_row(dim):
    rows = (uniform(10, 200, dim) < 0.1).double()
    wild = torch.cat([rows, zeros(10, 1, dim) + 1e6], 1)
    for given in (rows, wild):
        estimate = TestAndOptimize(robust=True, validate=False)(given, standard(dim))
        assert float(estimate.mean.mean()) == pytest.approx(float(rows.mean()), rel=0.03)


@pytest.mark.parametrize("correlation", [0.0, 0.8])
@pytest.mark.parametrize("fitted", [0.0, 0.3, 0.5])
def test_gaps_leave_a_one_percent_alarm_below_two_percent(correlation, fitted):
    estimate = GAPPY(with_gaps(chained(60, 20, 24, correlation=correlation), fitted), standard(24))
    new = chained(60, 200, 24, correlation=correlation, seed=1)
    for rows in (new, with_gaps(new, 0.5, seed=2)):
        assert 0.003 < alarms(estimate, rows) < 0.02


def test_gaps_do_not_spoil_exact_advice():
    rows, truth = chained(30, 20, 24, correlation=0.9), Advice(zeros(24), chain(24, 0.9))
    gappy, halved = (kl_divergence(truth, GAPPY(x, truth)) for x in (with_gaps(rows, 0.2), rows[:, :10]))
    # Both lose next to nothing, so they are compared within the noise of 30 trials.
    excess = gappy - halved
    assert excess.mean() < 3 * excess.std() / math.sqrt(len(excess)) and gappy.mean() < 0.1


@pytest.mark.parametrize("dim", [2, 6])
def test_a_column_that_is_rarely_seen_gets_the_correlation_of_its_complete_rows(dim):
    rows = torch.cat([chained(3000, 2, correlation=0.95), normal(3000, dim - 2, seed=1)], 1)
    rows[150:, 0] = math.nan
    covariance = GAPPY(rows, standard(dim)).covariance
    correlation = covariance[0, 1] / (covariance[0, 0] * covariance[1, 1]).sqrt()
    assert abs(correlation - rows[:150, :2].T.corrcoef()[0, 1]) < 0.015


@pytest.mark.parametrize("module", [TestAndOptimizeMean(), TestAndOptimize()])
def test_one_cell_far_out_is_unusual_however_many_are_missing(module):
    row = torch.cat([zeros(1) + 5, zeros(199) * math.nan])
    assert 1 / 2 < module(normal(400, 200), standard(200)).p_value(row) / (2 * stats.norm.sf(5)) < 2


def test_calibrated_p_values_allow_for_missing_cells():
    earlier = Groups.from_list(list(normal(40, 30, 24)), zeros(40, 0))
    advice = calibrate(earlier, standard(24), effort=0.3)(standard(24))
    new = normal(60, 100, 24, seed=2)
    # A fit to rows with gaps is wider than the calibration's were: over seeds, it raises 0.15% to 0.27% of alarms.
    for share, least in ((0, 0.003), (0.5, 0.001)):
        estimate = GAPPY(with_gaps(normal(60, 10, 24, seed=1), share), advice)
        assert least < alarms(estimate, with_gaps(new, 0.5, seed=3)) < 0.02 and alarms(estimate, new) < 0.02
    assert estimate.p_value(torch.cat([zeros(1) + 6, zeros(23) * math.nan])).max() < 0.01


@pytest.mark.parametrize(
    ("first", "second", "name"),
    [((400, 100), (400, 101), "chain"), ((125, 50), (126, 50), "chain"), ((15, 63), (15, 64), "pairs")],
)
def test_one_more_row_or_column_changes_little(first, second, name):
    index, noise, errors = torch.arange(102), normal(12, 400, 102), []
    truth = chain(102, 0.8) if name == "chain" else eye(102) + 0.8 * (index[:, None] == index ^ 1)
    for n, dim in (first, second):
        rows = (noise @ torch.linalg.cholesky(truth).T)[:, :n, :dim]
        errors.append(kl_divergence((zeros(dim), truth[:dim, :dim]), JOINT.optimize(rows, standard(dim))).mean())
    assert abs(errors[1] / errors[0] - 1) < 0.1


def test_spikes_are_learned_gradually_as_rows_come():
    loadings = normal(128, 3, seed=1)
    truth = Advice(zeros(128), eye(128) + loadings @ loadings.T)
    rows = normal(8, 27, 128) @ torch.linalg.cholesky(truth.covariance).T
    fewer, more = (kl_divergence(truth, JOINT.optimize(rows[:, :n], standard(128))).mean() for n in (23, 27))
    assert 1 < fewer / more < 1.3
