"""The radius and the floor that ``method="sdp"`` chooses for itself."""

import numpy as np
import pytest
import torch
from helpers import eye, normal, zeros
from sklearn.covariance import ledoit_wolf
from torch.testing import assert_close

from torch_gaussadv import TestAndOptimizeCovariance
from torch_gaussadv.functional import kl_divergence

DIM = 12
INDEX = torch.arange(DIM)
ROTATION = torch.linalg.qr(normal(DIM, DIM)).Q
TRUTHS = {
    "spike": eye(DIM) + 10 * ROTATION[0].outer(ROTATION[0]),
    "chain": 0.9 ** (INDEX[:, None] - INDEX).abs().double(),
    "ill-conditioned": (ROTATION * torch.logspace(-2, 2, DIM).double()) @ ROTATION.T,
    "larger": 3 * eye(DIM),
}


def draw(truth, n, trials):
    return normal(trials, n, DIM, seed=n) @ torch.linalg.cholesky(truth).T


def errors(truth, fits):
    return kl_divergence((zeros(DIM), truth), (zeros(DIM), fits))


@pytest.mark.parametrize("n", [8, 25, 100])
@pytest.mark.parametrize("name", TRUTHS)
def test_with_wrong_advice_it_is_about_as_good_as_ledoit_wolf(name, n):
    rows = draw(TRUTHS[name], n, 16)
    ours = errors(TRUTHS[name], TestAndOptimizeCovariance(method="sdp").optimize(rows, eye(DIM)).covariance)
    behind = ours - 1.15 * errors(TRUTHS[name], np.stack([ledoit_wolf(x)[0] for x in rows.numpy()]))
    assert behind.mean() < 3 * behind.std() / len(rows) ** 0.5


@pytest.mark.parametrize("n", [1, 2, 8, 100])
def test_exact_advice_is_mostly_returned_as_it_is(n):
    fits = TestAndOptimizeCovariance(method="sdp").optimize(draw(eye(DIM), n, 40), eye(DIM)).covariance
    assert (errors(eye(DIM), fits) < 1e-12).double().mean() > 0.75


@pytest.mark.parametrize("n", [3, 4, 5])
def test_few_rows_that_are_flat_by_chance_do_not_make_it_singular(n):
    """Heavy tails make the rows leave the advice. The blend's worst is the yardstick."""
    rows = (
        normal(400, n, 6)
        * normal(400, n, 1, seed=1).mul(0.6).exp()
        @ torch.diag(torch.tensor([3.0] + [1] * 5).double())
    )
    truth = (zeros(6), rows.flatten(0, 1).T.cov())
    ours, blend = (
        kl_divergence(truth, (zeros(6), TestAndOptimizeCovariance(method=x).optimize(rows, eye(6)).covariance))
        for x in ("sdp", "blend")
    )
    assert ours.max() < 3 * blend.max()


@pytest.mark.parametrize("direction", [eye(DIM)[0], ROTATION[0]])
def test_it_converges_beside_a_variance_that_dwarfs_the_others(direction):
    truth = eye(DIM) + 1e10 * direction.outer(direction)
    fits = TestAndOptimizeCovariance(method="sdp").optimize(draw(truth, 2000, 4), eye(DIM)).covariance
    # Twice the empirical estimate's expected KL.
    assert errors(truth, fits).mean() < DIM * (DIM + 1) / 2 / 2000


def test_a_constraint_that_is_given_holds_and_the_other_is_chosen():
    rows, limits = draw(TRUTHS["chain"], 8, 1), torch.tensor([0.2, 2.0, 30.0]).double()
    in_ball = TestAndOptimizeCovariance(method="sdp", radius=limits)(rows, eye(DIM)).covariance
    assert ((in_ball - eye(DIM)).abs().sum((1, 2)) <= limits + 1e-8).all()
    assert (torch.linalg.eigvalsh(in_ball)[:, 0] > 0.01).all()
    above = TestAndOptimizeCovariance(method="sdp", floor=limits)(rows, eye(DIM)).covariance
    assert_close(torch.linalg.eigvalsh(above)[:, 0], limits)


@pytest.mark.parametrize("solver", ["native", "cvxpylayers"])
@pytest.mark.parametrize("name", TRUTHS)
def test_the_gradient_follows_the_chosen_constraints(name, solver):
    rows, weights, direction = draw(TRUTHS[name], 20, 2), normal(DIM, DIM, seed=1), normal(DIM, DIM, seed=2) / 10

    def run(step, solver):
        advice = eye(DIM) + step[:, None, None] * (direction + direction.T)
        fit = TestAndOptimizeCovariance(method="sdp", solver=solver).optimize(rows, advice)
        return (fit.covariance * weights).sum((1, 2))

    step = zeros(2).requires_grad_()
    (gradient,) = torch.autograd.grad(run(step, solver).sum(), step)
    expected = (run(zeros(2) + 1e-6, "native") - run(zeros(2) - 1e-6, "native")) / 2e-6
    assert_close(gradient, expected, atol=5e-3, rtol=5e-3)
