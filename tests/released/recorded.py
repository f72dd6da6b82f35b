"""Seeded outputs, to show that moving code changes no result: python tests/released/recorded.py FILE

A change that means to alter a result records the file again, in a commit that says why.
"""

import functools
import sys

import safetensors.torch
import torch

from torch_gaussadv import Advice, Moments, Trust
from torch_gaussadv.modules import estimator_for
from torch_gaussadv.predictors import MLPPredictor
from torch_gaussadv.training import Groups, cross_fit

FIELDS = ("mean", "covariance", "tv_bound", "advice_tv_bound", "l1_bound", "outcome", "n_samples", "rank")
DIM = 5


def _normal(seed, *shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def _advice(dim=DIM):
    factor = _normal(1, 2, dim, 400 * dim)
    return Advice(0.05 * _normal(2, 2, dim), factor @ factor.mT / (400 * dim))


def _fields(estimate):
    return {name: getattr(estimate, name) for name in FIELDS}


def forward(kind, n, trust=None, **options):
    rows = _normal(n, 2, n, DIM).requires_grad_()
    estimate = estimator_for(kind, **options)(rows, _advice(), trust=trust)
    (gradient,) = torch.autograd.grad(estimate.mean.square().sum() + estimate.covariance.square().sum(), rows)
    return _fields(estimate) | {"gradient": gradient[:, :3]}


def paper(kind):
    advice = Advice(*(part[0] for part in _advice(2)))
    return _fields(estimator_for(kind, method="paper", epsilon=0.5)(_normal(0, 500_000, 2) + 1, advice))


def learn(kind, dim, max_samples=None):
    mean, identity = torch.zeros(3, dim, dtype=torch.float64), torch.eye(dim, dtype=torch.float64)
    # Exact advice, one error, and errors everywhere: each stops in its own way.
    wrong = torch.stack([0 * identity[0], identity[0], _normal(3, dim)])
    advice = Advice(wrong, torch.diag_embed(wrong.exp()))
    generator = torch.Generator().manual_seed(4)
    truth = None if kind == "mean" else identity
    draw = functools.partial(Moments.simulate, mean=mean, covariance=truth, generator=generator)
    fields = _fields(estimator_for(kind, epsilon=0.3).learn(draw, advice, max_samples=max_samples))
    return fields | {"covariance": fields["covariance"][:, :3]}


def cross_fitted():
    features = _normal(5, 12, 2)
    groups = Groups.from_list(list(_normal(6, 12, 25, 3) + (features @ _normal(7, 2, 3))[:, None]), features)
    # Release 0.1.0 had no calibration.
    options = {"n_folds": 2, "max_epochs": 2, "calibrated": False}
    result = cross_fit(groups, lambda seed: MLPPredictor(2, 3, hidden=[4], seed=seed).double(), **options)
    advice = result.predictor(features)
    return {"mean": advice.mean, "trust": torch.stack(advice.trust), "held_out": result.held_out.covariance}


CASES = {"cross_fit": cross_fitted}
for name in ("mean", "covariance", "joint"):
    projection, size = ("lasso", 200) if name == "mean" else ("sdp", 24)
    CASES[f"{name} paper"] = functools.partial(paper, name)
    CASES[f"{name} learn"] = functools.partial(learn, name, size)
    CASES[f"{name} learn on a budget"] = functools.partial(learn, name, size, 300)
    for count in (3, 30, 900):
        CASES[f"{name} {count}"] = functools.partial(forward, name, count)
        CASES[f"{name} {count} trusted"] = functools.partial(forward, name, count, Trust(4.0, 20.0, 0.5))
        CASES[f"{name} {count} {projection}"] = functools.partial(forward, name, count, method=projection)
CASES["mean with variances"] = functools.partial(forward, "mean", 30, covariance=torch.linspace(0.9, 1.1, DIM))
CASES["mean with a covariance"] = functools.partial(forward, "mean", 30, covariance=_advice().covariance)
CASES["covariance centred"] = functools.partial(forward, "covariance", 900, assume_centered=True)

if __name__ == "__main__":
    outputs = {f"{case}/{key}": x.detach().contiguous().clone() for case in CASES for key, x in CASES[case]().items()}
    safetensors.torch.save_file(outputs, sys.argv[1])
