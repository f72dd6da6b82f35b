"""The inequalities between distances of Gaussians, and the ways from anchors to a result."""

import itertools
import math

import numpy as np
import pytest
import torch
from helpers import eye, normal, random_covariance, zeros
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats
from torch.testing import assert_close

from torch_gaussadv.functional import total_variation
from torch_gaussadv.gaussians.covariance import Full
from torch_gaussadv.gaussians.distances import largest_tv
from torch_gaussadv.gaussians.gaussian import Gaussian
from torch_gaussadv.problems.covariance.certify import Ball, through_balls
from torch_gaussadv.testers.balls import distance_through_balls
from torch_gaussadv.testers.between import bhattacharyya, gaussian_tv
from torch_gaussadv.testers.covariance_bounds import largest_bhattacharyya


def renyi(order, shift, ratio):
    """From N(0, I) to N(shift, diag(ratio))."""
    mix = order * ratio + 1 - order
    return ((mix.log() - order * ratio.log()) / (1 - order) + order * shift**2 / mix).sum(-1) / 2


def gaussian(mean, covariance):
    return Gaussian(mean, Full(covariance))


@given(st.integers(1, 12), st.floats(0.5, 0.999), st.integers(0, 1000))
def test_no_pair_of_gaussians_exceeds_the_inequalities(dim, order, seed):
    size = torch.logspace(-2.5, 0.7, 400, dtype=torch.float64)[:, None] / dim**0.5
    shift = size * normal(400, dim, seed=seed) * normal(400, 1, seed=seed + 1) ** 3
    ratio = (size * normal(400, dim, seed=seed + 2) ** 3).clamp(-12, 12).exp()
    distance = renyi(0.5, shift, ratio) / 2
    # The naive formula keeps twelve decimals.
    assert (distance <= largest_bhattacharyya(renyi(order, shift, ratio) + 1e-12, order) * (1 + 1e-9)).all()
    tv = total_variation((shift, ratio.diag_embed()), (zeros(dim), eye(dim))).value
    assert (tv <= largest_tv(distance + 1e-12) * (1 + 1e-5)).all()


@pytest.mark.parametrize("order", [0.5, 0.6, 0.9, 0.999])
def test_one_variance_attains_the_largest_bhattacharyya_distance(order):
    ratio = torch.logspace(-3, 2, 60, dtype=torch.float64).exp()[:, None]
    assert_close(largest_bhattacharyya(renyi(order, 0, ratio), order), renyi(0.5, 0, ratio) / 2, rtol=1e-4, atol=0)
    assert largest_bhattacharyya(zeros() + math.inf, order) == math.inf


def test_a_small_shift_attains_the_largest_tv_and_a_large_variance_needs_its_excess_over_a_shifts():
    shift = torch.logspace(-8, -1, 20, dtype=torch.float64)
    assert np.allclose(largest_tv(shift**2 / 8), 2 * stats.norm.cdf(shift / 2) - 1, rtol=1e-3, atol=0)
    ratio = zeros(1) + 1e4
    tv, distance = total_variation((zeros(1), ratio.diag()), (zeros(1), None)).value, renyi(0.5, 0, ratio) / 2
    assert distance.sqrt().erf() < tv < largest_tv(distance) < 1 == largest_tv(zeros() + math.inf)


def test_the_distances_between_known_gaussians_are_their_integrals():
    first, second = stats.norm(0.7, 0.5), stats.norm(-0.1, 1.3)
    affinity = integrate.quad(lambda x: math.sqrt(first.pdf(x) * second.pdf(x)), -12, 12)[0]
    tv = integrate.quad(lambda x: abs(first.pdf(x) - second.pdf(x)) / 2, -12, 12, limit=200)[0]
    # The same two in a space of three dimensions, under a linear map.
    root = torch.linalg.cholesky(random_covariance(3)).T
    pair = [gaussian(root[:, 0] * x.mean(), root * torch.tensor([x.var(), 1, 1]) @ root.T) for x in (first, second)]
    low, high = bhattacharyya(*pair)
    assert low < high and [low, high] == pytest.approx([-math.log(affinity)] * 2)
    assert 1 + 5e-6 <= gaussian_tv(*pair) / tv <= 1 + 2e-5


@pytest.mark.parametrize("gap", [0, 2**-48])
def test_a_matrix_without_digits_left_is_at_an_unknown_distance(gap):
    flat = gaussian(zeros(2), 1 - gap * (1 - eye(2)))
    for pair in ((flat, flat), (flat, gaussian(zeros(2), eye(2))), (gaussian(zeros(2), eye(2)), flat)):
        low, high = bhattacharyya(*pair)
        assert high - low > 0.1 and gaussian_tv(*pair) > 0.1
    unknown = largest_tv(bhattacharyya(flat, flat).high)
    assert unknown <= through_balls([Ball(flat, zeros())] * 2, flat, zeros() + 1e6)


@pytest.mark.parametrize("n_balls", [2, 3, 4])
def test_the_way_through_balls_is_nearly_the_furthest_point_in_all_of_them(n_balls):
    """With more dimensions than balls, and a point amid their centres."""
    centres, radii = 10 * eye(6)[:n_balls] + normal(n_balls, 6), 12 + normal(n_balls, seed=1).abs()
    point = centres.mean(0)
    inside = {"type": "ineq", "fun": lambda x: radii.numpy() - np.linalg.norm(x - centres.numpy(), axis=-1)}
    furthest = -optimize.minimize(lambda x: -np.linalg.norm(x - point.numpy()), np.ones(6), constraints=inside).fun
    between = torch.stack([(a - b).square().sum() for a, b in itertools.combinations(centres, 2)])
    bound = distance_through_balls(radii.square(), (centres - point).square().sum(-1), between)
    assert furthest - 1e-5 <= bound <= 1.06 * furthest < radii.min()


@pytest.mark.parametrize("size", [1e-4, 0.02, 0.5])
def test_balls_that_just_hold_the_truth_bound_any_result_and_one_amid_them_tightly(size):
    truth = gaussian(zeros(3), eye(3))
    anchors = [
        gaussian(size * normal(500, 3, seed=k), torch.lerp(eye(3), random_covariance(500, 3, seed=k), size))
        for k in range(3)
    ]
    balls = [Ball(anchor, bhattacharyya(anchor, truth).high) for anchor in anchors]
    balls.append(Ball(gaussian(zeros(3), zeros(3, 3)), zeros() + math.inf))
    amid = gaussian(sum(x.mean for x in anchors) / 3, sum(x.covariance.matrix for x in anchors) / 3)
    beyond = gaussian(2 * anchors[0].mean, anchors[0].covariance.matrix)
    errors = [total_variation(result, truth).value for result in (amid, beyond)]
    bounds = [through_balls(balls, result, zeros() + 1e14) for result in (amid, beyond)]
    assert (errors[0] <= bounds[0]).all() and (errors[1] <= bounds[1]).all()
    assert (bounds[0] / errors[0]).median() < (1.15 if size < 0.1 else 2)
