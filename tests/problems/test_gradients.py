"""Gradients through the whole module, on inputs that are built to have tied eigenvalues."""

import pytest
import torch
from helpers import METHODS, eye, normal
from torch.testing import assert_close

from torch_gaussadv import Advice, Trust
from torch_gaussadv.modules import estimator_for


def own_covariance(n, dim):
    rows = normal(n, dim, seed=n)
    return rows, rows.T.cov()


def with_spectrum(spectrum, n=24):
    basis = torch.linalg.qr(normal(n, len(spectrum)) - normal(n, len(spectrum)).mean(0)).Q
    rotation = torch.linalg.qr(normal(len(spectrum), len(spectrum), seed=1)).Q
    return (basis * (n * torch.tensor(spectrum).double()).sqrt()) @ rotation + 0.3, eye(len(spectrum))


def tied_in_every_fold(dim):
    # Row i goes to fold i mod 4, so each fold holds one whole orthogonal design.
    design = torch.cat([eye(dim), -eye(dim)]) @ torch.linalg.qr(normal(dim, dim)).Q
    sizes = torch.tensor([1.7, 2.0, 2.9, 2.4]).double().repeat(2 * dim)
    return design.repeat_interleave(4, 0) * sizes[:, None], eye(dim)


TIES = {
    "own covariance": own_covariance(30, 4),
    "own covariance at n = d + 1": own_covariance(7, 6),
    "own covariance, many rows": own_covariance(500, 3),
    "own covariance in float32": (own_covariance(30, 4)[0], own_covariance(30, 4)[1].float().double()),
    "two pairs": with_spectrum([0.3, 0.3, 4.0, 4.0, 1.0]),
    "nearly tied": with_spectrum([0.3, 0.3 + 1e-10, 4.0, 4.0 + 1e-7]),
    "every fold": tied_in_every_fold(4),
    "orthogonal wide rows": (3 * torch.linalg.qr(normal(9, 5)).Q.T, eye(9)),
}


@pytest.mark.parametrize("trust", [None, Trust(3.0, 6.0, 0.5)])
@pytest.mark.parametrize(("kind", "method"), [choice for choice in METHODS if choice[0] != "mean"])
@pytest.mark.parametrize("case", TIES)
def test_gradients_match_finite_differences_at_ties(case, kind, method, trust):
    rows, covariance = TIES[case]
    # Constraints that bind in every case.
    options = {"floor": 0.4, "radius": 2.0} if method == "sdp" else {}

    def run(rows, mean, covariance):
        advice = Advice(mean, (covariance + covariance.mT) / 2)
        estimate = estimator_for(kind, method=method, validate=False, **options)(rows, advice, trust=trust)
        return torch.cat([estimate.mean, estimate.covariance.flatten(-2)], -1)

    inputs = [x.clone().requires_grad_() for x in (rows, 0.2 * normal(rows.shape[-1], seed=2), covariance)]
    result = run(*inputs)
    weights, step = normal(len(result), seed=3), 1e-6
    gradients = torch.autograd.grad(result, inputs, weights, materialize_grads=True)
    directions = [normal(*x.shape, seed=4) for x in inputs]
    # One batch holds a step ahead and a step behind in each of the three inputs.
    steps = step * torch.cat([eye(3), -eye(3)])
    moved = [x.detach() + torch.stack([s * directions[i] for s in steps[:, i]]) for i, x in enumerate(inputs)]
    for gradient, direction, ahead, behind in zip(gradients, directions, *run(*moved).split(3), strict=True):
        assert_close((gradient * direction).sum(), (ahead - behind) @ weights / (2 * step), atol=1e-5, rtol=1e-5)
