"""The table of the empirical Gaussian's error, against exact quantiles and against rows."""

import math
import runpy

import numpy as np
import pytest
import torch
from helpers import ROOT, assert_rate_at_most, eye, seeded, standard, zeros
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from torch_gaussadv import Moments, advice_free_samples
from torch_gaussadv.functional import total_variation
from torch_gaussadv.testers import pivot
from torch_gaussadv.testers.covariance_bounds import empirical_bound, empirical_kl_bound, empirical_tv_bound


def tv_of_ratio(ratio):
    crossing = ratio * math.log(ratio) / (ratio - 1)
    return abs(stats.chi2.cdf(crossing, 1) - stats.chi2.cdf(crossing / ratio, 1))


def chance_beyond(distance, bound, n):
    """That one variance, from n rows of a known mean, is further than that from the truth."""
    ratio = math.exp(optimize.brentq(lambda x: distance(math.exp(x)) - bound, 1e-9, 200))
    return stats.chi2.cdf(n / ratio, n) + stats.chi2.sf(n * ratio, n)


@pytest.mark.parametrize("delta", [0.9, 0.35, 0.05, 0.007, 2e-5, 3e-11, 1e-14])
@pytest.mark.parametrize("n", [3, 7, 45, 1000, 10**6])
def test_one_variance_has_exact_quantiles_just_below_the_bounds(n, delta):
    count = zeros() + n
    distances = {empirical_tv_bound: tv_of_ratio, empirical_bound: lambda x: math.log(math.cosh(math.log(x) / 2)) / 2}
    for bound, distance in distances.items():
        value = float(bound(count, count, 1, delta))
        if value in (1, math.inf):
            assert chance_beyond(tv_of_ratio, 0.9, n) > delta
            continue
        assert chance_beyond(distance, value, n) <= delta
        assert not 1e-12 < delta < 0.7 or chance_beyond(distance, 0.95 * value, n) > delta


@pytest.mark.parametrize(("dim", "n", "trials"), [(1, 5, 20_000), (2, 300, 20_000), (7, 30, 4000), (30, 2000, 1000)])
@pytest.mark.parametrize("centred", [False, True])
def test_the_bounds_are_exceeded_at_just_under_their_level(dim, n, trials, centred):
    moments, count, delta = Moments.simulate(n, zeros(trials, dim), eye(dim), generator=seeded()), zeros() + n, 0.25
    mean, covariance = moments.mean, moments.covariance
    if centred:
        mean, covariance = 0 * mean, covariance + mean[:, :, None] * mean[:, None]
    average = (covariance + eye(dim)) / 2
    distance = (mean * torch.linalg.solve(average, mean)).sum(-1) / 8 + average.logdet() / 2 - covariance.logdet() / 4
    tv = total_variation((mean, covariance), standard(dim)).value
    for errors, bound in ((tv, empirical_tv_bound), (distance, empirical_bound)):
        value = bound(count - 1 + centred, count, dim, delta)
        assert_rate_at_most(errors > value, delta)
        assert_rate_at_most(errors < 0.96 * value, 1 - delta)


@pytest.mark.parametrize("kind", ["covariance", "joint"])
def test_the_advice_free_count_is_within_3_percent_of_the_true_one(kind):
    n = advice_free_samples(kind, 12, 0.1, 0.3)
    for count, assertion in ((n, lambda x: (x > 0.1, 0.3)), (int(n / 1.03), lambda x: (x <= 0.1, 0.7))):
        moments = Moments.simulate(count, zeros(4000, 12), eye(12), generator=seeded())
        assert_rate_at_most(*assertion(total_variation((moments.mean, moments.covariance), standard(12)).value))


@given(st.integers(1, 4096), st.floats(-16, -0.01), st.booleans())
def test_the_bound_falls_with_the_rows_and_stays_below_pinskers(dim, exponent, centred):
    """So a search finds the least count, and the cap of a stored learner, which is Pinsker's, is still enough."""
    delta, count = 10**exponent, (dim + torch.logspace(0, 10, 60, dtype=torch.float64)).round()
    bound = empirical_tv_bound(count - 1 + centred, count, dim, delta)
    assert (bound.diff() <= 0).all() and (bound <= empirical_tv_bound(count - 1, count, dim, delta) + 1e-12).all()
    assert (bound <= (empirical_kl_bound(count - 1, count, dim, delta) / 2).sqrt()).all()


def test_in_many_dimensions_the_error_is_that_of_a_shift_of_as_many_parameters():
    count = zeros() + 1e9
    shift = math.sqrt(stats.chi2.isf(0.05, 4096 * 4099 / 2) / 1e9)
    assert 1 < empirical_tv_bound(count - 1, count, 4096, 0.05) / (2 * stats.norm.cdf(shift / 2) - 1) < 1.005


def test_the_quantiles_of_every_cell_rise_as_delta_falls():
    limits = stats.chi2.isf(pivot.DELTAS, [[[pivot.n_parameters(d, m)] for d in pivot.DIMS] for m in (False, True)])
    quantiles = np.load(pivot.TABLE) * limits[..., None]
    assert np.isfinite(quantiles).all() and (np.diff(quantiles, axis=-2) >= 0).all()


def test_past_the_table_and_without_enough_rows_nothing_is_claimed():
    count = torch.tensor([0, 1, 100, 101, 400, 480]).double()
    bound = empirical_tv_bound((count - 1).clamp_min(0), count, 100, 0.05)
    assert (bound[:-1] == 1).all() and 0.9 < bound[-1] < 0.95


def test_the_script_gives_a_cell_of_the_table():
    script = runpy.run_path(str(ROOT / "scripts/simulate_pivot.py"))
    dim, load = 16, 1
    dof = dim - 1 + pivot.n_parameters(dim, True) / load
    found = script["quantiles"](dim, dof, dof + 1, pivot.DELTAS, script["STANDARD_ERRORS"], seed=1).numpy()
    stored = np.load(pivot.TABLE)[:, 1, pivot.DIMS.index(dim), :, pivot.LOADS.index(load)]
    limit = stats.chi2.isf(pivot.DELTAS, pivot.n_parameters(dim, True)) / (8 * (dof - dim + 1))
    assert np.allclose(found, stored * limit, rtol=0.01)
