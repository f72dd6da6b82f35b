import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from helpers import eye, normal
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from torch_gaussadv import ConvergenceWarning
from torch_gaussadv.functional import project_covariance, project_l1_ball
from torch_gaussadv.projections import sdp_cvxpylayers

SOLVERS = ["native", "cvxpylayers"]


def by_sorting(x, radius):
    if np.abs(x).sum() <= radius:
        return x
    ordered = np.sort(np.abs(x))[::-1]
    return np.sign(x) * np.maximum(np.abs(x) - ((ordered.cumsum() - radius) / np.arange(1, len(x) + 1)).max(), 0)


def by_cvxpy(target, radius, floor):
    identity, matrix = np.eye(len(target)), cp.Variable(target.shape, symmetric=True)
    constraints = [matrix >> floor * identity] + [cp.sum(cp.abs(matrix - identity)) <= radius] * (radius < math.inf)
    cp.Problem(cp.Minimize(cp.sum_squares(matrix - target.numpy())), constraints).solve("SCS", eps=1e-10)
    return torch.from_numpy(matrix.value)


def wishart(*batch, dim=6, seed=0):
    rows = normal(*batch, dim - 2, dim, seed=seed)
    return rows.mT @ rows / (dim - 2)


@given(st.lists(st.floats(-1e6, 1e6) | st.sampled_from([0.0, 1.0, -1.0]), min_size=1, max_size=30), st.floats(0, 1e6))
def test_l1_projection_matches_sorting_and_is_feasible_and_idempotent(values, radius):
    result = project_l1_ball(torch.tensor(values, dtype=torch.float64), radius)
    np.testing.assert_allclose(result, by_sorting(np.array(values), radius), atol=1e-8)
    assert result.abs().sum() <= radius * (1 + 1e-12) + 1e-300
    assert_close(project_l1_ball(result, radius), result)


@pytest.mark.parametrize("scale", [1, 1e4, 1e8, 1e30])
def test_l1_projection_keeps_a_small_radius_beside_huge_entries(scale):
    assert project_l1_ball(torch.tensor([14.0, -16.0]) * scale, 1).tolist() == [0, -1]


@pytest.mark.parametrize(
    ("x", "radius", "expected"),
    [
        ([1, -2], 0, [0, 0]),
        ([0, 0], 0, [0, 0]),
        ([1, -2], math.inf, [1, -2]),
        ([1, -2], 4, [1, -2]),
        ([2, -2, 2, 0], 3, [1, -1, 1, 0]),
    ],
)
def test_l1_projection_edge_cases_have_finite_gradients(x, radius, expected):
    x, radius = (torch.tensor(value, dtype=torch.float32, requires_grad=True) for value in (x, radius))
    result = project_l1_ball(x, radius)
    assert result.tolist() == expected
    assert all(grad.isfinite().all() for grad in torch.autograd.grad(result.square().sum(), (x, radius)))


def test_l1_projection_gradients_and_vmap():
    x, radius = (
        normal(2, 3, 7).requires_grad_(),
        torch.tensor([0.5, 2.0, 100.0], dtype=torch.float64, requires_grad=True),
    )
    assert torch.autograd.gradcheck(project_l1_ball, (x, radius))
    assert torch.autograd.gradgradcheck(project_l1_ball, (x, radius))
    assert_close(torch.vmap(project_l1_ball, (1, 0), 1)(x, radius), project_l1_ball(x, radius))
    per_row = torch.vmap(torch.func.grad(lambda row: project_l1_ball(row, 2.0).square().sum()))(x[0].detach())
    assert_close(per_row, torch.autograd.grad(project_l1_ball(x, 2.0).square().sum(), x)[0][0])


@pytest.mark.parametrize("bad", [-1.0, math.nan])
@pytest.mark.parametrize("solver", [None, *SOLVERS])
def test_a_bad_radius_is_named_with_its_place(bad, solver):
    radius = torch.tensor([1.0, 1.0, bad])
    with pytest.raises(ValueError, match=r"radius.*\(2,\)"):
        project_covariance(wishart(3), radius, 0.1, solver) if solver else project_l1_ball(normal(3, 4), radius)


def test_l1_projection_refuses_nan_and_a_radius_with_a_stray_axis():
    with pytest.raises(ValueError, match=r"NaN at index \(1,\)"):
        project_l1_ball(torch.tensor([1, math.nan]), 1)
    with pytest.raises(ValueError, match="more batch axes"):
        project_l1_ball(normal(3, 4), torch.ones(3, 1))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("radius", "floor"), [(2, 0.01), (8, 0.6), (100, 0.5), (math.inf, 0.5), (6, 1.5), (3.01, 1.5), (0, 1), (3, 1)]
)
def test_sdp_matches_cvxpy(solver, radius, floor):
    assert_close(
        project_covariance(wishart(), radius, floor, solver), by_cvxpy(wishart(), radius, floor), atol=2e-6, rtol=0
    )


@given(st.integers(0, 1000), st.floats(0.1, 30), st.floats(0.01, 0.99))
def test_sdp_is_feasible_and_idempotent(seed, radius, floor):
    result = project_covariance(3 * wishart(seed=seed), radius, floor)
    assert (result - eye(6)).abs().sum() <= radius + 1e-9
    assert torch.linalg.eigvalsh(result)[0] >= floor - 1e-9
    assert_close(project_covariance(result, radius, floor), result, atol=1e-7, rtol=0)


@pytest.mark.parametrize("solver", SOLVERS)
def test_sdp_gradients_match_finite_differences_in_every_regime(solver):
    arguments = wishart(3, dim=5), torch.tensor([1.0, 6.0, 100.0]).double(), torch.tensor([0.01, 0.6, 0.5]).double()
    arguments = [x.requires_grad_() for x in arguments]
    assert torch.autograd.gradcheck(
        lambda *x: project_covariance(*x, solver), arguments, eps=1e-4, atol=2e-4, fast_mode=solver != "native"
    )


@pytest.mark.parametrize("solver", SOLVERS)
def test_sdp_batches_like_a_loop_and_restores_dtype(solver):
    targets, radius = wishart(2, 2).float(), torch.tensor([3.0, 9.0])
    looped = [[project_covariance(targets[i, j], radius[j], 0.5, solver) for j in range(2)] for i in range(2)]
    assert_close(project_covariance(targets, radius, 0.5, solver), torch.stack([torch.stack(row) for row in looped]))
    with pytest.raises(ValueError, match=r"radius and floor.*\(0, 0\)"):
        project_covariance(targets, radius, 2.0, solver)


def test_native_solver_reports_non_convergence_and_stays_feasible():
    with pytest.warns(ConvergenceWarning, match="2 iterations"):
        result = project_covariance(wishart(), 8, 0.6, max_iterations=2)
    assert torch.linalg.eigvalsh(result)[0] >= 0.6 - 1e-9 and (result - eye(6)).abs().sum() <= 8 + 1e-9


def test_native_solver_keeps_no_iterations_for_the_backward_pass():
    saved = []
    with torch.autograd.graph.saved_tensors_hooks(lambda x: saved.append(x.numel()) or x, lambda x: x):
        project_covariance(wishart(dim=20).requires_grad_(), 40, 0.6)
    assert sum(saved) <= 12 * 20**2


def test_cvxpylayers_compiles_once_per_size_and_refuses_large_sizes():
    project_covariance(wishart(), 1, 0.1, "cvxpylayers")
    compiled = sdp_cvxpylayers._layer.cache_info().misses
    project_covariance(wishart(3, seed=1), 2, 0.2, "cvxpylayers")
    with pytest.raises(ValueError, match="d ≤ 100.*native"):
        project_covariance(eye(300), 1, 0.1, "cvxpylayers")
    assert sdp_cvxpylayers._layer.cache_info().misses == compiled


@pytest.mark.parametrize("solver", SOLVERS)
def test_sdp_under_torch_func_and_inference_mode(solver):
    def loss(target):
        return project_covariance(target, 6, 0.6, solver).square().sum()

    sdp_cvxpylayers._layer.cache_clear()
    functional, target = torch.func.grad(loss)(wishart()), wishart().requires_grad_()
    with torch.inference_mode():
        inferred = loss(target)
    assert_close(loss(target), inferred)
    assert_close(functional, torch.autograd.grad(loss(target), target)[0])


def test_a_floor_that_binds_nowhere_has_a_gradient_of_zero():
    floor = torch.tensor(0.1, requires_grad=True)
    project_covariance(2 * torch.eye(3), 1.0, floor).sum().backward()
    assert floor.grad == 0
