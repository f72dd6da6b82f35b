"""Every form of a covariance against the plain formulas on its matrix."""

import copy
import math

import pytest
import torch
from helpers import eye, normal, random_covariance, zeros
from torch.testing import assert_close

from torch_gaussadv import Advice, LowRank
from torch_gaussadv.gaussians.covariance import Diagonal, Full, Identity
from torch_gaussadv.gaussians.gaussian import Gaussian
from torch_gaussadv.gaussians.in_basis import InBasis, UpdatedInBasis
from torch_gaussadv.gaussians.low_rank import Updated
from torch_gaussadv.gaussians.spectrum import Spectrum


def in_basis(form, *batch):
    base, basis = FORMS[form](), torch.linalg.qr(normal(4, 2, seed=4)).Q.mT
    prior = InBasis(base, basis, base.restore(basis), random_covariance(*batch, 2), normal(*batch, 1)[..., 0].exp())
    return UpdatedInBasis(prior, normal(*batch, 4).exp(), normal(*batch, 4, 1, seed=3))


FORMS = {
    "identity": lambda *batch: Identity.like(zeros(*batch, 4)),
    "diagonal": lambda *batch: Diagonal(normal(*batch, 4).exp()),
    "low rank": lambda *batch: LowRank(normal(*batch, 4, 2), normal(4, seed=2).exp().expand(*batch, 4)),
    "updated": lambda *batch: Updated(
        Full(random_covariance(4)), normal(*batch, 4).exp(), normal(*batch, 4, 2, seed=3)
    ),
    "spectrum": lambda *batch: Spectrum(torch.linalg.qr(normal(4, 4)).Q, normal(*batch, 4).exp()),
    "updated spectrum": lambda *batch: Updated(FORMS["spectrum"](*batch), normal(4).exp(), normal(*batch, 4, 2)),
    "full": lambda *batch: Full(random_covariance(*batch, 4)),
    "in a matrix's basis": lambda *batch: in_basis("full", *batch),
    "in a low-rank basis": lambda *batch: in_basis("low rank", *batch),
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
    assert_close(covariance.mahalanobis(rows), (rows @ matrix.inverse() * rows).sum(-1))
    observed = torch.tensor([True, False, True, False])
    filled, logarithm = covariance.complete(rows * observed, observed.expand_as(rows))
    known = matrix[..., observed, :]
    assert_close(logarithm[..., 0], known[..., observed].logdet().expand(batch))
    assert_close(filled, rows[..., observed] @ torch.linalg.solve(known[..., observed], known))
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


def test_a_low_rank_covariance_stands_in_for_its_matrix():
    factor = normal(2, 4, 1).requires_grad_()
    compact, matrix = LowRank(factor, eye(4)[0] + 1), factor @ factor.mT + torch.diag(eye(4)[0] + 1)
    for use in (torch.linalg.cholesky, lambda x: 2 * x.mT - x[0] @ x, lambda x: x.diagonal(dim1=-2, dim2=-1)):
        assert_close(use(compact), use(matrix))
    assert_close(*(torch.autograd.grad(x.logdet().sum(), factor) for x in (compact, matrix)))
    assert_close(compact.diagonal, eye(4)[0] + 1)
    assert compact.shape == (2, 4, 4) and isinstance(compact.detach().to(torch.float32), LowRank)
    with pytest.raises(ValueError, match=r"\(2, 4, 1\) and \(3,\)"):
        LowRank(factor, zeros(3))
