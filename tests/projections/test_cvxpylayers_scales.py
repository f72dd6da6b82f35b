"""The reference back end gives the native answer at any scale, or refuses."""

import math

import pytest
import torch
from helpers import eye, normal
from torch.testing import assert_close

from torch_gaussadv.functional import project_covariance
from torch_gaussadv.projections import sdp_cvxpylayers

ROWS = normal(4, 6)
TARGET = ROWS.mT @ ROWS / 4


def answer_and_gradients(solver, *arguments):
    leaves = [torch.as_tensor(x, dtype=torch.float64).clone().requires_grad_() for x in arguments]
    answer = project_covariance(*leaves, solver)
    return answer, torch.autograd.grad((answer * normal(6, 6, seed=1)).sum(), leaves, materialize_grads=True)


@pytest.mark.filterwarnings("ignore:Solved/Inaccurate")
@pytest.mark.parametrize(
    ("scale", "radius", "floor"),
    [
        (1e2, 8, 0.6),
        (1e3, 2, 0.01),
        (1e4, 8, 0.6),
        (1e6, 2, 0.01),
        (1e6, 8e6, 6e5),
        (1e6, math.inf, 0.5),
        (1e-6, math.inf, 3e-7),
        (1e-9, 100, 3e-10),
        (1e-6, 2, 0.1),
        (1, 1e-4, 0.5),
        (1, 1e12, -1e9),
        (1, 1e9, 1e6),
    ],
)
def test_the_answer_and_its_gradients_are_the_native_ones(scale, radius, floor, monkeypatch):
    # On the farthest target SCS has the answer long before it stops.
    monkeypatch.setitem(sdp_cvxpylayers._SOLVER_ARGS, "max_iters", 20_000)
    expected, expected_gradients = answer_and_gradients("native", scale * TARGET, radius, floor)
    answer, gradients = answer_and_gradients("cvxpylayers", scale * TARGET, radius, floor)
    assert (answer - expected).norm() <= 1e-6 * expected.norm()
    assert_close(gradients, expected_gradients, atol=1e-4, rtol=0)


def test_each_problem_of_a_batch_has_its_own_scale_under_torch_func():
    targets = torch.stack([1e-6 * TARGET, TARGET, 1e4 * TARGET])

    def gradient(solver):
        return torch.func.grad(lambda x: (project_covariance(x, 8, 0.6, solver) * TARGET).sum())(targets)

    assert_close(gradient("cvxpylayers"), gradient("native"), atol=1e-4, rtol=0)


def test_a_constant_floor_at_a_kink_does_not_block_the_gradient():
    target = (30 * TARGET).requires_grad_()
    native, reference = (
        torch.autograd.grad((project_covariance(target, 0.1, 1, solver) * TARGET).sum(), target)
        for solver in ("native", "cvxpylayers")
    )
    assert_close(reference, native, atol=1e-4, rtol=0)


@pytest.mark.filterwarnings("ignore:Solved/Inaccurate")
def test_near_ties_in_a_far_target_are_refused(monkeypatch):
    monkeypatch.setitem(sdp_cvxpylayers._SOLVER_ARGS, "max_iters", 2000)
    with pytest.raises(ValueError, match="accurate answer.*solver='native'"):
        project_covariance(1e9 * eye(6) + TARGET, 8, 0.6, "cvxpylayers")


def test_a_gradient_that_differs_from_the_native_one_is_refused(monkeypatch):
    solve = sdp_cvxpylayers._solve_natively

    def with_another_gradient(target, radius, floor):
        return solve(target, radius, floor) + (target - target.detach())

    monkeypatch.setattr(sdp_cvxpylayers, "_solve_natively", with_another_gradient)
    with pytest.raises(ValueError, match="accurate gradient.*solver='native'"):
        answer_and_gradients("cvxpylayers", 1e3 * TARGET, 8, 0.6)


def test_scs_gets_our_options_whatever_the_default_back_end_is(monkeypatch):
    import cvxpylayers.torch
    import scs

    layer, solve, tolerances = cvxpylayers.torch.CvxpyLayer, scs.solve, []

    def with_another_default(*arguments, solver="MOREAU", **options):
        return layer(*arguments, solver=solver, **options)

    def recorded(*arguments, **options):
        tolerances.append(options["eps_abs"])
        return solve(*arguments, **options)

    monkeypatch.setattr(cvxpylayers.torch, "CvxpyLayer", with_another_default)
    monkeypatch.setattr(scs, "solve", recorded)
    monkeypatch.setattr(sdp_cvxpylayers, "_layer", sdp_cvxpylayers._layer.__wrapped__)
    assert_close(project_covariance(TARGET, 4, 0.5, "cvxpylayers"), project_covariance(TARGET, 4, 0.5))
    assert tolerances == [1e-9]
