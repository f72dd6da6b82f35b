"""Every form of a covariance against the plain formulas on its matrix."""

import copy
import math

import pytest
import torch
from helpers import eye, normal, random_covariance, zeros
from torch.testing import assert_close

from torch_gaussadv import Advice
from torch_gaussadv.gaussians.covariance import Diagonal, Full, Identity
from torch_gaussadv.gaussians.gaussian import Gaussian

FORMS = {
    "identity": lambda *batch: Identity.like(zeros(*batch, 4)),
    "diagonal": lambda *batch: Diagonal(normal(*batch, 4).exp()),
    "full": lambda *batch: Full(random_covariance(*batch, 4)),
}


@pytest.mark.parametrize("batch", [(), (3,), (2, 3)])
@pytest.mark.parametrize("form", FORMS)
def test_a_form_agrees_with_its_matrix(form, batch):
    covariance, rows = FORMS[form](*batch), normal(*batch, 5, 4, seed=1)
    matrix = covariance.dense()
    assert_close(covariance.variance, matrix.diagonal(dim1=-2, dim2=-1))
    assert_close(covariance.log_determinant, matrix.logdet())
    assert_close(covariance.solve(rows), rows @ matrix.inverse())
    assert_close(covariance.whiten_scatter(matrix), eye(4).expand_as(matrix))
    assert_close(covariance.restore(covariance.whiten(rows)), rows)
    assert_close(covariance.rounded(torch.float32).dense(), matrix.float())
    expected = torch.distributions.MultivariateNormal(rows[..., 0, :], matrix).log_prob(rows[..., 1, :])
    assert_close(Gaussian(rows[..., 0, :], covariance).distribution().log_prob(rows[..., 1, :]), expected)


def test_a_copy_does_not_inherit_the_factors():
    covariance = Full(eye(2))
    assert covariance.log_determinant == 0
    other = copy.deepcopy(covariance)
    other.matrix = 2 * eye(2)
    assert other.log_determinant == pytest.approx(math.log(4))


def test_advice_without_a_covariance_has_the_identity():
    assert_close(Gaussian.of(Advice(zeros(3))).full().covariance.matrix, eye(3))
