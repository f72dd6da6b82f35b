"""The bounds, against SciPy and against simulation."""

import math

import pytest
import torch
from helpers import (
    assert_mean_near,
    assert_rate_at_most,
    eye,
    normal,
    random_covariance,
    row_source,
    seeded,
    standard,
    zeros,
)
from scipy import optimize, stats
from torch.distributions import MultivariateNormal

from torch_gaussadv import GaussAdvWarning, Moments, Outcome, TestAndOptimizeMean, Trust
from torch_gaussadv.functional import total_variation
from torch_gaussadv.gaussians.distances import shift_of_tv
from torch_gaussadv.modules import estimator_for
from torch_gaussadv.problems.pipeline import estimate_covariance, estimate_mean
from torch_gaussadv.testers import covariance_bounds
from torch_gaussadv.testers.mean_bounds import distance_over_lens, noncentrality_bound


@pytest.mark.parametrize("dof", [1, 5, 500, 10**6])
@pytest.mark.parametrize("delta", [0.3, 0.05, 1e-8])
def test_noncentrality_bound_inverts_scipy_from_above(dof, delta):
    for true in (1.5, 7.7, 333.0, 9e4, 3e5):
        statistic = stats.ncx2.ppf(delta, dof, true)
        bound = float(noncentrality_bound(torch.tensor(statistic), dof, delta))
        assert true <= bound <= true * (1.01 if delta > 1e-3 else 1.02)


def test_noncentrality_bound_is_finite_where_scipy_gives_up():
    statistic = torch.tensor([1e12, 1e30], dtype=torch.float64)
    assert torch.allclose(noncentrality_bound(statistic, 10, 0.05), statistic, rtol=1e-4)


def test_the_lens_bound_covers_the_intersection_and_is_nearly_tight():
    point, centre, cloud = torch.tensor([1.0, 0.5]).double(), torch.tensor([4.0, 0.0]).double(), 2 * normal(200_000, 2)
    inside = cloud[(cloud.norm(dim=1) <= 3) & ((cloud - centre).norm(dim=1) <= 3.5)]
    furthest = (inside - point).norm(dim=1).max()
    assert furthest <= distance_over_lens(point, centre, torch.tensor(3.5).double(), 3.0) <= 1.1 * furthest


def renyi(order, shift, covariance):
    """From N(shift, covariance) to N(0, I)."""
    mix = order * eye(len(covariance)) + (1 - order) * covariance
    logs = mix.logdet() - (1 - order) * covariance.logdet()
    return order / 2 * (shift * torch.linalg.solve(mix, shift.T).T).sum(-1) + logs / (2 * (1 - order))


@pytest.mark.parametrize("case", ["joint", "known mean", "empirical mean"])
def test_the_moment_identity_behind_every_covariance_test(case):
    n, dim, t, covariance = 12, 3, 0.2, random_covariance(3)
    mean = 0.3 * normal(dim) * (case == "joint")
    rows = mean + normal(200_000, n, dim, seed=1) @ torch.linalg.cholesky(covariance).T
    dof, size = {"joint": (n - 1, n), "known mean": (n, n), "empirical mean": (n - 1, n - 2)}[case]
    centred = rows if case == "known mean" else rows - rows.mean(1, keepdim=True)
    fit = MultivariateNormal(rows.mean(1) * (case == "joint"), centred.mT @ centred / size)
    exponent = size * (
        renyi(1 / (1 + t), mean[None], covariance)
        - torch.distributions.kl_divergence(fit, MultivariateNormal(*standard(dim)))
    )
    if case == "empirical mean":
        exponent += n * (renyi(1 / (1 + t), rows.mean(1), covariance) - renyi(1 / (1 + t), zeros(1, dim), covariance))
    constant = covariance_bounds.log_moment(*torch.tensor([t, dof, size], dtype=torch.float64), dim)
    assert_mean_near((t * exponent - constant).exp(), 1)


def test_newton_solutions_err_on_the_safe_side():
    for dof in (1.0, 10.0, 1e6):
        low, high = covariance_bounds.variance_ratio_range(torch.tensor(dof).double(), 1e-3)
        assert 1e-5 < stats.chi2.cdf(low * dof, dof) < 1e-3 and 1e-5 < stats.chi2.sf(high * dof, dof) < 1e-3
    for divergence in (1e-6, 0.01, 5.0):
        root = optimize.brentq(lambda r, goal=divergence: float(renyi(0.9, zeros(1, 1), r * eye(1))) - goal, 1, 1e6)
        found = covariance_bounds._largest_log_ratio(zeros() + 2 * 0.1 * divergence, 0.1).exp()
        assert root - 1e-9 <= found <= root * 1.001


@pytest.mark.parametrize("trust", [None, Trust(1e6, 1e6, 0.0)])
@pytest.mark.parametrize("method", ["blend", "lasso"])
@pytest.mark.parametrize(("dim", "n"), [(1, 100), (30, 50), (200, 2000)])
@pytest.mark.parametrize("error", [0.0, 0.101, 0.5, 0.999999])
def test_mean_bounds_hold(error, dim, n, method, trust):
    truth = torch.nn.functional.normalize(normal(dim) ** 3, dim=0) * shift_of_tv(error)
    moments = Moments.simulate(n, truth.expand(1000, dim), generator=seeded())
    estimate = TestAndOptimizeMean(method=method, delta=0.2)(moments, zeros(dim), trust=trust)
    assert_rate_at_most(2 * torch.special.ndtr((estimate.mean - truth).norm(dim=-1) / 2) - 1 > estimate.tv_bound, 0.2)
    assert_rate_at_most(estimate.advice_tv_bound < error, 0.2)
    assert_rate_at_most(estimate.l1_bound < truth.abs().sum(), 0.2)
    if error > 0.1:
        assert_rate_at_most(estimate.outcome == Outcome.ACCEPTED, 0.2)


def test_the_mean_bound_is_useful_and_the_advice_bound_exact():
    moments = Moments.simulate(2000, zeros(2000, 500), generator=seeded())
    assert TestAndOptimizeMean()(moments, zeros(500)).tv_bound.median() < 0.12
    bound = TestAndOptimizeMean()(moments, zeros(500) + shift_of_tv(0.3) / math.sqrt(500)).advice_tv_bound
    assert_mean_near((bound < 0.3).double(), 0.05)


@pytest.mark.parametrize(
    ("kind", "options"),
    [("covariance", {}), ("covariance", {"assume_centered": True}), ("joint", {}), ("joint", {"method": "sdp"})],
)
@pytest.mark.parametrize(
    ("dim", "n", "ratio"), [(1, 400, 1.3), (3, 12, 1.0), (6, 3000, 1.52), (6, 300, 0.01), (6, 300, 50.0)]
)
@pytest.mark.parametrize("trust", [None, Trust(1e6, 1e6, 0.0)])
def test_covariance_bounds_hold(kind, options, dim, n, ratio, trust):
    direction = torch.nn.functional.normalize(normal(dim), dim=0)
    mean, covariance = 0.1 * direction * (kind == "joint"), eye(dim) + (ratio - 1) * direction.outer(direction)
    moments = Moments.simulate(n, mean.expand(300, dim), covariance, generator=seeded())
    estimate = estimator_for(kind, delta=0.2, **options)(moments, standard(dim), trust=trust)
    assert_rate_at_most(total_variation(estimate, (mean, covariance)).value > estimate.tv_bound, 0.2)
    assert_rate_at_most(total_variation(standard(dim), (mean, covariance)).value > estimate.advice_tv_bound, 0.2)
    assert_rate_at_most((covariance - eye(dim)).abs().sum() + mean.abs().sum() > estimate.l1_bound, 0.2)
    if n >= 300 and trust is None and "method" not in options:
        assert estimate.tv_bound.median() < 0.4


def test_the_empirical_bound_and_the_floor_hold():
    moments, count = Moments.simulate(60, zeros(3000, 5), eye(5), generator=seeded()), torch.tensor(60.0).double()
    kl = torch.distributions.kl_divergence(
        MultivariateNormal(moments.mean, moments.covariance), MultivariateNormal(*standard(5))
    )
    assert_rate_at_most(kl > covariance_bounds.empirical_kl_bound(count - 1, count, 5, 0.1), 0.1)
    smallest = torch.linalg.eigvalsh(moments.covariance * 60 / 59)[:, 0]
    assert_rate_at_most(covariance_bounds.spectral_floor(smallest, count - 1, 5, 0.1) > 1, 0.1)


def test_the_bound_counts_the_rounding_of_the_result():
    truth = zeros(200, 4) + 1e6 + 0.03
    exact = Moments.simulate(10**8, truth, generator=seeded())
    estimate = TestAndOptimizeMean()(Moments(exact.fold_count, exact.fold_mean, None, torch.float32), zeros(4))
    assert (total_variation((estimate.mean.double(), None), (truth, None)).value <= estimate.tv_bound).all()


def nearly_singular(dim, gap):
    matrix = eye(dim)
    matrix[0, 1] = matrix[1, 0] = 1 - gap
    return matrix


@pytest.mark.filterwarnings("ignore::torch_gaussadv.GaussAdvWarning")
@pytest.mark.parametrize("gap", [2e-5, 5e-6])
def test_a_known_covariance_that_is_altered_counts_against_the_bound(gap):
    known = nearly_singular(100, gap).float()
    rows = row_source(zeros(100), known.double())(5000).float()
    estimate = TestAndOptimizeMean(covariance=known)(rows, zeros(100))
    assert 0.2 < total_variation(estimate, (zeros(100), known)).value <= estimate.tv_bound


def test_repaired_advice_is_not_certified():
    moments = Moments.simulate(10**5, zeros(2), nearly_singular(2, 0) + 1e-3 * eye(2), generator=seeded())
    with pytest.warns(GaussAdvWarning, match="not certified"):
        estimate = estimator_for("covariance")(moments, nearly_singular(2, 0))
    assert estimate.tv_bound < 0.1 and estimate.advice_tv_bound == 1 and estimate.outcome != Outcome.ACCEPTED


def test_lost_digits_do_not_shrink_a_bound():
    advice, truth = nearly_singular(2, 2**-43), nearly_singular(2, 1.05 * 2**-43)
    estimate = estimator_for("covariance", delta=0.001)(
        Moments.simulate(400_000, zeros(50, 2), truth, generator=seeded()), advice
    )
    assert (estimate.advice_tv_bound >= total_variation((zeros(1), 1.05 * eye(1)), standard(1)).value).all()


def test_the_papers_method_counts_rounding_and_sees_a_rank_through_it():
    module, truth = estimator_for("covariance", method="paper", epsilon=0.3), nearly_singular(2, 3e-7)
    draw = row_source(zeros(2), truth)
    estimate = module.learn(lambda n: draw(n).float(), truth)
    assert 0.3 < total_variation(estimate, (zeros(2), truth)).value <= estimate.tv_bound
    line = module.learn(lambda n: (100 + draw(n)[:, :1] * torch.tensor([1, 0.7])).float(), eye(2))
    assert line.rank == 1 and line.tv_bound == 1


@pytest.mark.parametrize("ratio", [0.01, 3.0, 100.0])
def test_advice_that_is_wrong_in_one_direction_is_certified_as_well_as_none(ratio):
    direction, count = torch.nn.functional.normalize(normal(50), dim=0), torch.tensor(7000.0).double()
    moments = Moments.simulate(
        7000, zeros(5, 50), eye(50) + (ratio - 1) * direction.outer(direction), generator=seeded()
    )
    bound = estimator_for("covariance")(moments, eye(50)).tv_bound.median()
    assert bound < 1.05 * covariance_bounds.empirical_tv_bound(count - 1, count, 50, 0.05)


def test_advice_that_has_seen_the_samples_is_not_certified():
    rows = normal(500, 4)
    estimate = estimate_covariance(rows, rows.T.cov(), independent_advice=False)
    assert estimate.advice_tv_bound == 1 and estimate.l1_bound == math.inf
    plain = covariance_bounds.empirical_tv_bound(zeros() + 499, zeros() + 500, 4, 0.05)
    assert plain < estimate.tv_bound < 1.1 * plain
    with pytest.raises(ValueError, match="has not seen"):
        estimate_mean(rows, rows.mean(0), independent_advice=False)
