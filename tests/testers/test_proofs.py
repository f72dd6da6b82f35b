"""The steps of the proofs in docs/proofs.md.

The bounds have so much slack that a simulation of a whole estimator passes with a step left out. So each step is
checked alone: the formulas against plain NumPy, the levels and rows that reach them by spies, and the triangle
inequality on results that are wrong on purpose. Nothing here depends on the candidates or on the number of routes.
"""

import inspect
import itertools
import math
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import KINDS, assert_rate_at_most, eye, normal, random_covariance, row_source, seeded, standard, zeros
from scipy import optimize, special, stats
from torch.testing import assert_close

from torch_gaussadv import Advice, Moments, Outcome, Trust
from torch_gaussadv.data.moments import N_FOLDS
from torch_gaussadv.data.sums import total_sums
from torch_gaussadv.functional import total_variation
from torch_gaussadv.gaussians.gaussian import Gaussian
from torch_gaussadv.gaussians.low_rank import scaled
from torch_gaussadv.optimizers.fit import Fit
from torch_gaussadv.problems.covariance import certify
from torch_gaussadv.problems.options import Options
from torch_gaussadv.problems.pipeline import prepare
from torch_gaussadv.testers import covariance_bounds, mean_bounds
from torch_gaussadv.testers.between import bhattacharyya

# A learner hands each step a level below the options' δ, so the two differ throughout.
DELTA, LEVEL = 0.4, 0.01
COVARIANCES = [("covariance", False), ("covariance", True), ("joint", False)]
# Each call of one of these spends its `delta`. A new formula for a route belongs here.
FORMULAS = [
    mean_bounds.noncentrality_bound,
    mean_bounds.noise_radius,
    covariance_bounds.renyi_bound,
    covariance_bounds.empirical_bound,
    covariance_bounds.empirical_tv_bound,
    covariance_bounds.variance_ratio_range,
    covariance_bounds.spectral_floor,
]


def pose(kind, samples, advice, centred=False, trust=None, **options):
    problem, samples = prepare(Options(kind, delta=DELTA, assume_centered=centred, **options), samples, advice, trust)
    return problem, problem.reduce(samples)


def spy(patch, function, calls, owner=None):
    """Record the arguments and the result of each call, under whatever name the library has imported it."""

    def recording(*args, **kwargs):
        result = function(*args, **kwargs)
        arguments = inspect.signature(function).bind(*args, **kwargs).arguments
        calls.append(arguments | {"function": function, "returned": result})
        return result

    modules = [module for name, module in list(sys.modules.items()) if name.startswith("torch_gaussadv")]
    for holder in [owner] if owner else modules:
        for name in [name for name, value in vars(holder).items() if value is function]:
            patch.setattr(holder, name, recording)


def certify_with_spies(problem, moments, functions, level=LEVEL):
    """The estimate, and the calls of those functions that its ``tv_bound`` rests on."""
    calls, original = [], problem._certify

    def watched(*args, **kwargs):
        with pytest.MonkeyPatch.context() as patch:
            for function in functions:
                spy(patch, function, calls, type(problem) if "." in function.__qualname__ else None)
            return original(*args, **kwargs)

    problem._certify = watched
    estimate = problem.estimate(moments, level)
    assert calls
    return estimate, calls


# The formulas, as the page states them.


def naive_kl(mean, covariance, other_mean, other):
    ratio, shift = np.linalg.solve(other, covariance), mean - other_mean
    return (np.trace(ratio) - len(mean) - np.linalg.slogdet(ratio)[1] + shift @ np.linalg.solve(other, shift)) / 2


def naive_log_moment(t, dof, size, dim):
    h = t * size / 2
    gammas = special.multigammaln(dof / 2 + h, dim) - special.multigammaln(dof / 2, dim)
    return h * dim * (1 + math.log(2 / size)) + gammas - dim * (size / 2 + h) * math.log(1 + t)


def naive_renyi(kl, dof, size, dim, delta):
    """The bound and its order. Any order that is fixed in advance is valid, so it is the library's."""
    order = covariance_bounds.renyi_order(dim, delta)
    t = 1 / order - 1
    return (size * kl + (naive_log_moment(t, dof, size, dim) + math.log(1 / delta)) / t) / size, order


def naive_tv(divergence, order):
    """Inequalities 3 and 2."""
    goal = 2 * (1 - order) * divergence
    x = optimize.brentq(lambda x: math.log(order * math.exp(x) + 1 - order) - order * x - goal, 0, 100, xtol=1e-14)
    return math.erf(math.sqrt(2 * math.log(math.cosh(x / 4))))


def naive_l2(z, delta):
    return optimize.brentq(lambda root: stats.ncx2.cdf(z @ z, len(z), root**2) - delta, 1e-3, np.linalg.norm(z) + 10)


def naive_covariance_l1(sample, dof, delta):
    """The bound by entries, the bound by the Frobenius norm, and the upper ends of the variances."""
    dim = len(sample)

    def chernoff(ratio):
        return dof * (ratio - 1 - math.log(ratio)) / 2 + math.log(delta / 2 / dim**2 / 2)

    low, high = optimize.brentq(chernoff, 1e-9, 1), optimize.brentq(chernoff, 1, 1e3)
    by_entry = 0
    for i, j in itertools.product(range(dim), repeat=2):
        plus, minus = (sample[i, i] + sample[j, j] + sign * 2 * sample[i, j] for sign in (1, -1))
        ends = np.array([plus / low - minus / high, plus / high - minus / low]) / 4
        by_entry += np.abs(ends - (i == j)).max()
    divergence, order = naive_renyi(naive_kl(np.zeros(dim), sample, 0, np.eye(dim)), dof, dof, dim, delta / 2)
    ratio = optimize.brentq(
        lambda r: math.log(order + (1 - order) * r) / (2 * (1 - order)) - math.log(r) / 2 - divergence, 1, 1e12
    )
    return by_entry, dim * (ratio - 1), sample.diagonal() / low


def scatter_of(rows, centred):
    mean = np.zeros(rows.shape[1]) if centred else rows.mean(0)
    return mean, (rows - mean).T @ (rows - mean)


@pytest.mark.parametrize(("dim", "n"), [(1, 30), (3, 80), (8, 900)])
@pytest.mark.parametrize(
    ("kind", "centred", "step", "lost_dof", "lost_size"),
    [
        ("covariance", True, "test", 0, 0),
        ("covariance", True, "estimate", 0, 0),
        ("covariance", False, "test", 1, 2),
        ("covariance", False, "estimate", 1, 1),
        ("joint", False, "test", 1, 0),
        ("joint", False, "estimate", 1, 0),
    ],
)
def test_a_covariance_is_tested_by_its_row_of_the_table(kind, centred, step, lost_dof, lost_size, dim, n):
    advice = Advice(normal(dim), random_covariance(dim))
    rows = row_source(zeros(dim) if centred else advice.mean, 1.1 * advice.covariance)(n)
    problem, moments = pose(kind, rows, advice, centred)
    mean, scatter = scatter_of(rows.numpy(), centred)
    centre = advice.mean.numpy() if kind == "joint" else mean
    kl = naive_kl(mean, scatter / (n - lost_size), centre, advice.covariance.numpy())
    divergence, order = naive_renyi(kl, n - lost_dof, n - lost_size, dim, LEVEL)
    if step == "test":
        bound = problem.test(moments, problem.advice, LEVEL)
    else:
        bound = problem.estimate(moments, LEVEL).advice_tv_bound
    assert float(bound) == pytest.approx(naive_tv(divergence, order), rel=1e-8)


@pytest.mark.parametrize(("kind", "centred"), COVARIANCES)
@pytest.mark.parametrize(("dim", "n"), [(1, 30), (4, 40), (8, 900)])
def test_the_empirical_estimate_is_bounded_by_its_pivot_and_its_kl_by_markov(kind, centred, dim, n):
    rows, dof, count = normal(n, dim), n - (not centred), zeros() + n
    problem, moments = pose(kind, rows, standard(dim), centred)
    fitted, bound = problem.empirical(moments, LEVEL)
    mean, scatter = scatter_of(rows.numpy(), centred)
    assert np.allclose(fitted.mean, mean) and np.allclose(fitted.covariance.matrix, scatter / n)
    assert bound == covariance_bounds.empirical_tv_bound(zeros() + dof, count, dim, LEVEL)
    way = certify.through_empirical(total_sums(moments, centred), Gaussian.of(standard(dim)), LEVEL) - bound
    assert 1 <= way / total_variation(fitted, standard(dim)).value <= 1.0001
    best = optimize.minimize_scalar(
        lambda s: (naive_log_moment(-s, dof, n, dim) + math.log(1 / LEVEL)) / (s * n), bounds=(0, (dof - dim + 1) / n)
    )
    assert 1 <= covariance_bounds.empirical_kl_bound(zeros() + dof, count, dim, LEVEL) / best.fun <= 1.1


@pytest.mark.parametrize("dim", [1, 4, 60])
def test_the_means_tests_are_the_exact_quantiles(dim):
    n, known = 500, random_covariance(dim)
    rows = row_source(0.1 * torch.linalg.cholesky(known).sum(-1), known)(n)
    problem, moments = pose("mean", rows, zeros(dim), covariance=known)
    z = math.sqrt(n) * np.linalg.solve(np.linalg.cholesky(known), rows.numpy().mean(0))
    tested = 2 * stats.norm.cdf(naive_l2(z, LEVEL) / math.sqrt(n) / 2) - 1
    assert 1 <= problem.test(moments, problem.advice, LEVEL) / tested <= 1.005
    assert 1 <= problem.estimate(moments, LEVEL).advice_tv_bound / tested <= 1.005
    own = 2 * stats.norm.cdf(math.sqrt(stats.chi2.isf(LEVEL, dim) / n) / 2) - 1
    assert float(problem.empirical(moments, LEVEL)[1]) == pytest.approx(own)


@pytest.mark.parametrize(("n_wrong", "lesser"), [(1, 0), (20, 1)])
def test_the_means_l1_bound_gives_half_of_its_level_to_each_way(n_wrong, lesser):
    n, dim = 400, 20
    rows = normal(n, dim) + 2.0 * (torch.arange(dim) < n_wrong)
    problem, moments = pose("mean", rows, zeros(dim))
    z = math.sqrt(n) * rows.numpy().mean(0)
    # One side of each interval is enough, as the sign of θ is fixed.
    ways = [(np.abs(z) + stats.norm.isf(LEVEL / 2 / dim)).sum(), math.sqrt(dim) * naive_l2(z, LEVEL / 2)]
    assert np.argmin(ways) == lesser
    assert 1 - 1e-9 <= problem.bound_advice(moments, zeros(), LEVEL).l1_bound * math.sqrt(n) / min(ways) <= 1.005


@pytest.mark.parametrize(("kind", "centred"), COVARIANCES)
@pytest.mark.parametrize(("variance", "lesser"), [(4.0, 0), (1.0, 1)])
def test_the_covariances_l1_bound_gives_half_of_its_level_to_each_way(kind, centred, variance, lesser):
    n, dim, truth = 3000, 12, eye(12)
    truth[0, 0], truth[1, 1] = variance, 1 / variance
    whitened, scales = row_source(zeros(dim), truth)(n), normal(dim).exp()
    problem, moments = pose(kind, whitened * scales, Advice(zeros(dim), scales.square().diag()), centred)
    mean, scatter = scatter_of(whitened.numpy(), centred)
    dof, share = n - (not centred), LEVEL / 2 if kind == "joint" else LEVEL
    *ways, variances = naive_covariance_l1(scatter / dof, dof, share)
    assert np.argmin(ways) == lesser
    expected = min(ways)
    if kind == "joint":
        expected += (np.abs(mean) + stats.norm.isf(share / dim / 2) * np.sqrt(variances / n)).sum()
    assert float(problem.bound_advice(moments, zeros(), LEVEL).l1_bound) == pytest.approx(expected, rel=1e-5)


def test_the_floor_holds_in_one_dimension_where_it_is_nearly_tight():
    dof = 400
    floor = covariance_bounds.spectral_floor(zeros() + stats.chi2.isf(1e-6, dof) / dof, zeros() + dof, 1, 1e-6)
    assert 0.75 < floor <= 1


def test_the_lens_bound_covers_every_intersection_in_the_plane():
    angles = torch.linspace(0, 2 * math.pi, 720, dtype=torch.float64)
    circle = torch.stack([angles.cos(), angles.sin()], -1)
    points, centres, radii = 4 * normal(300, 2), 6 * normal(300, 2, seed=1), 2 + 6 * normal(300, seed=2).abs()
    rims = torch.cat([10 * circle.expand(300, -1, -1), centres[:, None] + radii[:, None, None] * circle], 1)
    inside = (rims.norm(dim=-1) <= 10 + 1e-9) & ((rims - centres[:, None]).norm(dim=-1) <= radii[:, None] + 1e-9)
    furthest = ((rims - points[:, None]).norm(dim=-1) * inside).amax(-1)
    assert (furthest <= mean_bounds.distance_over_lens(points, centres, radii, 10.0) + 1e-6).all()


# The levels and the rows that reach the formulas.


@pytest.mark.parametrize(
    ("kind", "centred", "independent"),
    [("mean", False, True), *((*case, independent) for case in COVARIANCES for independent in (True, False))],
)
def test_the_levels_of_the_routes_add_up_to_at_most_the_one_given(kind, centred, independent):
    problem, moments = pose(kind, normal(203, 4), standard(4), centred, independent_advice=independent)
    _, calls = certify_with_spies(problem, moments, FORMULAS)
    # Routes that repeat a call rest on one event.
    events = {repr(call): call["delta"] for call in calls}
    assert 0 < sum(events.values()) <= LEVEL * (1 + 1e-12)


@pytest.mark.parametrize(("kind", "centred"), COVARIANCES)
def test_no_route_tests_advice_that_was_made_from_the_rows(kind, centred):
    rows = normal(200, 10)
    mean, scatter = (torch.from_numpy(part) for part in scatter_of(rows.numpy(), centred))
    problem, moments = pose(kind, rows, Advice(mean, scatter / 200), centred, independent_advice=False)
    estimate, calls = certify_with_spies(problem, moments, FORMULAS)
    assert estimate.advice_tv_bound == 1 and estimate.outcome != Outcome.ACCEPTED
    assert covariance_bounds.renyi_bound not in [call["function"] for call in calls]


def with_each_fold_redrawn(rows):
    for fold in range(N_FOLDS):
        changed = rows.clone()
        changed[fold::N_FOLDS] = normal(*rows.shape, seed=fold + 1)[fold::N_FOLDS]
        yield changed


def folds_behind(value, after_redrawing):
    return {fold for fold, other in enumerate(after_redrawing) if not torch.allclose(value, other, 1e-10, 1e-10)}


def rows_in(folds, n):
    return sum(row % N_FOLDS in folds for row in range(n))


@pytest.mark.parametrize("method", ["blend", "lasso"])
def test_the_means_routes_test_no_candidate_on_rows_that_it_has_seen(method):
    def tests_on(rows):
        problem, moments = pose("mean", rows, zeros(6) + 1, method=method)
        _, calls = certify_with_spies(problem, moments, [type(problem)._standardize, mean_bounds.mean_l2_bound])
        # The advice's statistic is made before the routes are.
        made = [call for call in calls if "origin" in call]
        whole = {"count": moments.count, "mean": moments.mean, "origin": problem.advice.mean}
        made.append(whole | {"returned": math.sqrt(len(rows)) * (rows.mean(0) - 1)})
        return [next(x for x in made if torch.allclose(x["returned"], call["z"])) for call in calls if "z" in call]

    rows, n_fitted = normal(203, 6), 0
    for test, *others in zip(tests_on(rows), *map(tests_on, with_each_fold_redrawn(rows)), strict=True):
        seen, testing = (folds_behind(test[name], [other[name] for other in others]) for name in ("origin", "mean"))
        assert not seen & testing and test["count"] == rows_in(testing, 203)
        n_fitted += bool(seen)
    assert n_fitted


@pytest.mark.parametrize(("kind", "centred"), COVARIANCES)
def test_the_covariances_routes_test_no_candidate_on_rows_that_it_has_seen(kind, centred):
    def tests_on(rows):
        problem, moments = pose(kind, rows, Advice(zeros(4) + 0.1, random_covariance(4)), centred)
        return [
            {
                "covariance": call["candidate"].covariance.matrix,
                "mean": call["candidate"].mean,
                "scatter": call["sums"].scatter,
                "counts": (call["sums"].dof, call["size"]),
            }
            for call in certify_with_spies(problem, moments, [certify.bound_fixed])[1]
        ]

    rows, n_fitted = normal(203, 4), 0
    for test, *others in zip(tests_on(rows), *map(tests_on, with_each_fold_redrawn(rows)), strict=True):
        seen, centring, testing = (
            folds_behind(test[name], [other[name] for other in others]) for name in ("covariance", "mean", "scatter")
        )
        n = rows_in(testing, 203)
        assert not seen & testing
        assert test["counts"] == ((n, n) if centred else (n - 1, n - 2) if centring & testing else (n - 1, n))
        n_fitted += bool(seen)
    assert n_fitted


@pytest.mark.parametrize("method", ["blend", "sdp"])
@pytest.mark.parametrize("trust", [None, Trust(50.0, 50.0)])
def test_the_covariance_modules_candidates_do_not_depend_on_where_the_rows_are_centred(method, trust):
    """Or the mean of all rows would not be independent of them, as the last row of the table needs."""

    def candidates(rows):
        problem, moments = pose("covariance", rows, random_covariance(4), trust=trust, method=method)
        estimate, calls = certify_with_spies(problem, moments, [certify.bound_fixed])
        assert_close(estimate.mean, rows.mean(0))
        return [x.covariance.matrix for x in (problem.optimize(moments), *(call["candidate"] for call in calls))]

    assert_close(candidates(normal(60, 4) + 0.5), candidates(normal(60, 4)))


@pytest.mark.parametrize("error", [0.0, 0.3, 3.0])
def test_the_balls_of_the_mean_all_hold_the_truth_and_the_point_is_the_result(error):
    """Each ball is exact, so here the union bound is nearly tight."""
    n, truth = 103, zeros(4000, 8) + error
    problem, moments = pose("mean", Moments.simulate(n, truth, generator=seeded()), zeros(8))
    estimate, lenses = certify_with_spies(problem, moments, [mean_bounds.distance_over_lens], 0.1)
    target = math.sqrt(n) * (truth - moments.mean)
    missed = torch.zeros(len(truth), dtype=torch.bool)
    for lens in lenses:
        assert_close(lens["point"], math.sqrt(n) * (estimate.mean - moments.mean))
        missed |= (target.norm(dim=-1) > lens["origin_radius"]) | (
            (target - lens["centre"]).norm(dim=-1) > lens["radius"]
        )
    assert_rate_at_most(missed, 0.1)


@pytest.mark.parametrize(("kind", "centred"), COVARIANCES)
def test_the_balls_of_the_covariance_all_hold_the_truth_and_the_point_is_the_result(kind, centred):
    truth = Advice(zeros(3), random_covariance(3))
    moments = Moments.simulate(300, zeros(2000, 3), truth.covariance, generator=seeded())
    problem, moments = pose(kind, moments, Advice(zeros(3) + 0.1, eye(3)), centred)
    estimate, (call,) = certify_with_spies(problem, moments, [certify.through_balls], 0.3)
    assert_close(call["result"].covariance.matrix, estimate.covariance)
    assert_close(call["result"].mean, estimate.mean)
    missed = [bhattacharyya(anchor, Gaussian.of(truth)).low > radius for anchor, radius in call["balls"]]
    for each in missed:
        assert_rate_at_most(each, 0.3 / (len(missed) + 1))


# The way from an anchor to the result.


def displace(problem, shift, scale):
    """Spoil the result. The bound holds for any result, however it was chosen."""
    original = problem.fit

    def spoiled(data):
        fit = original(data)
        covariance = scaled(fit.gaussian.covariance, torch.tensor(scale).double())
        return Fit(Gaussian(fit.gaussian.mean + shift, covariance), fit.mean_shift)

    problem.fit = spoiled


@pytest.mark.parametrize("n", [2000, 10**7])
@pytest.mark.parametrize("advised", [0.0, 0.1])
@pytest.mark.parametrize(
    ("kind", "shift", "scale"), [("mean", 0.2, 1), ("covariance", 0, 1.3), ("joint", 0.2, 1), ("joint", 0, 1.3)]
)
def test_the_bound_covers_a_result_that_is_far_from_every_anchor(kind, shift, scale, advised, n):
    """Advice that is off lies on the way from the truth to the result, where the triangle inequality is tight."""
    moments = Moments.simulate(n, zeros(60, 3), eye(3), generator=seeded())
    advice = Advice(zeros(3) + advised * bool(shift), eye(3) * (1 + advised * (scale != 1)))
    problem, moments = pose(kind, moments, advice)
    displace(problem, shift, scale)
    estimate = problem.estimate(moments, LEVEL)
    error = total_variation(estimate, standard(3)).value
    assert_rate_at_most(error > estimate.tv_bound, LEVEL)
    assert error.median() > 0.1 and (n < 10**7 or (estimate.tv_bound < 1.5 * error).all())


@pytest.mark.parametrize("kind", KINDS)
def test_the_bound_covers_a_result_that_misplaced_trust_keeps_from_the_rows(kind):
    moments = Moments.simulate(20_000, zeros(60, 3), eye(3), generator=seeded())
    problem, moments = pose(kind, moments, Advice(zeros(3) + 0.3, eye(3) + 0.3), trust=Trust(2e4, 2e4, 0.0))
    estimate = problem.estimate(moments, LEVEL)
    error = total_variation(estimate, standard(3)).value
    assert_rate_at_most(error > estimate.tv_bound, LEVEL)
    assert error.median() > 2 * problem.empirical(moments, LEVEL)[1].max()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("step", ["estimate", "deliver"])
def test_the_bound_is_for_the_result_as_rounded(kind, step):
    truth = Advice(zeros(3) + 1e6 + 0.03, eye(3))
    moments = Moments.simulate(10**8, truth.mean.expand(20, 3), truth.covariance, generator=seeded())
    problem, moments = pose(kind, replace(moments, dtype=torch.float32), truth)
    if step == "estimate":
        estimate = problem.estimate(moments, LEVEL)
    else:
        candidate, bound = problem.empirical(moments, LEVEL)
        advice_bounds = problem.bound_advice(moments, bound, LEVEL)
        estimate = problem.deliver(moments, candidate, bound, advice_bounds, torch.tensor(Outcome.DISCARDED))
    error = total_variation((estimate.mean.double(), estimate.covariance.double()), truth).value
    assert (error > 0.01).all()
    assert_rate_at_most(error > estimate.tv_bound, LEVEL)
