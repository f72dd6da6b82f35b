"""Variances and torch's distributions as advice."""

import pandas as pd
import pytest
import torch
from helpers import KINDS, assert_same, normal, row_source, zeros
from torch import distributions
from torch.testing import assert_close

from torch_gaussadv import Advice, Learner, TestAndOptimize, TestAndOptimizeCovariance
from torch_gaussadv.modules import estimator_for

MEAN, VARIANCES = 0.2 * normal(3, 4, seed=1), (0.3 * normal(3, 4, seed=2)).exp()
FORMS = {
    "variances": Advice,
    "Normal": lambda mean, variances: distributions.Normal(mean, variances.sqrt()),
    "Independent": lambda mean, variances: distributions.Independent(FORMS["Normal"](mean, variances), 1),
    "dense": lambda mean, variances: distributions.MultivariateNormal(mean, torch.diag_embed(variances)),
    "low rank": lambda mean, variances: distributions.LowRankMultivariateNormal(mean, zeros(4, 1), variances),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("shared", [True, False])
def test_each_form_gives_what_the_diagonal_matrix_gives(shared, form, kind):
    module, rows, variances = estimator_for(kind), normal(3, 300, 4), VARIANCES[0] if shared else VARIANCES
    assert_same(module(rows, FORMS[form](MEAN, variances)), module(rows, Advice(MEAN, torch.diag_embed(variances))))


def test_variances_have_gradients_and_names_and_are_stored(tmp_path):
    rows, variances = normal(20, 4), VARIANCES[0].clone().requires_grad_()
    module = TestAndOptimizeCovariance()
    as_given, as_matrix = (module(rows, x).covariance for x in (variances, variances.diag()))
    assert_close(*(torch.autograd.grad(x.sum(), variances) for x in (as_given, as_matrix)))
    named = pd.Series(VARIANCES[0].numpy(), list("abcd"))[::-1]
    assert_close(module(pd.DataFrame(rows.numpy(), columns=list("abcd")), named).covariance, as_matrix)
    TestAndOptimize().learner(Advice(MEAN[0], VARIANCES[0])).save(tmp_path / "run")
    learner = Learner.load(tmp_path / "run")
    learner.feed(row_source(zeros(4))(learner.n_most))
    assert learner.estimate().tv_bound <= 0.1


def test_where_the_shapes_leave_doubt_it_is_a_matrix_unless_it_is_a_normal():
    mean, variances, rows = normal(4, 4), normal(4, 4, seed=1).exp(), normal(4, 9, 4)
    with pytest.raises(ValueError, match="not symmetric"):
        TestAndOptimize()(rows, Advice(mean, variances))
    module = TestAndOptimize()
    assert_same(module(rows, FORMS["Normal"](mean, variances)), module(rows, Advice(mean, torch.diag_embed(variances))))


def test_what_is_no_gaussian_over_the_columns_is_refused():
    for advice in (distributions.Laplace(MEAN, VARIANCES), distributions.Normal(0, 1)):
        with pytest.raises(TypeError, match="Gaussian over the columns"):
            TestAndOptimize()(normal(3, 9, 4), advice)
    with pytest.raises(ValueError, match="must be positive"):
        TestAndOptimize()(normal(3, 9, 4), Advice(MEAN, -VARIANCES))
