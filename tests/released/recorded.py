"""Seeded outputs, to show that moving code changes no result: python tests/released/recorded.py FILE

A change that means to alter a result records the file again, in a commit that says why.
"""

import functools
import sys

import pandas as pd
import safetensors.torch
import torch

from torch_gaussadv import Advice, FewShotClassifier, Moments, Trust, estimate_groups
from torch_gaussadv.modules import estimator_for
from torch_gaussadv.predictors import MLPPredictor
from torch_gaussadv.training import Groups, calibrate, compare, cross_fit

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


def related(n_groups, seed):
    """Rows of groups, and advice that knows most of their means."""
    means = _normal(seed, n_groups, 3)
    rows = means[:, None] + _normal(seed + 1, n_groups, 20, 3) @ (torch.eye(3) + 0.3).double()
    return rows, Advice(means + 0.3 * _normal(seed + 2, n_groups, 3), torch.eye(3, dtype=torch.float64))


@functools.cache
def calibration():
    rows, advice = related(16, seed=8)
    return calibrate(Groups.from_list(list(rows)), advice)


def calibrated(kind):
    rows, advice = related(2, seed=11)
    estimate = estimator_for(kind)(rows[:, :4], calibration()(advice))
    return _fields(estimate) | {"low": estimate.interval(0.9)[0], "p_value": estimate.p_value(rows[:, 4:7])}


def classified(is_calibrated):
    rows, advice = related(4, seed=14)
    labels, queries = torch.arange(4).repeat_interleave(3), rows[:, 3]
    classes = FewShotClassifier().fit(
        rows[:, :3].flatten(0, 1), labels, calibration()(advice) if is_calibrated else advice.mean
    )
    return {"logits": classes.logits(queries), "p_value": classes.p_value(queries)}


def table():
    """Groups of unequal size in six batches, with a feature, a skewed column and a gap."""
    rows, advice = related(12, seed=17)
    frame = pd.DataFrame(rows.flatten(0, 1).numpy(), columns=["a", "b", "c"])
    group = frame.index // 20
    frame = frame.assign(
        c=2**frame.c, site=[f"s{i}" for i in group], batch=group // 2, hint=advice.mean[:, 0].numpy()[group]
    )
    frame.loc[1, "b"] = None
    return frame[frame.index % 20 < 6 + group]


def estimated(with_history):
    frame = table().drop(columns="hint").assign(batch=lambda x: x.site.replace("s11", "s10"))
    source = {"history": frame.assign(a=frame.a + 0.1, b=frame.b - 0.1, c=1.1 * frame.c)} if with_history else {}
    result = estimate_groups(frame, by="site", unit="batch", **source)
    frames = {"estimates": result.to_frame(level=0.8), "report": result.report, "scores": result.score(frame.head())}
    return {name: torch.tensor(x.select_dtypes("number").to_numpy(float)).nan_to_num() for name, x in frames.items()}


def compared():
    rows, advice = related(8, seed=20)
    groups = Groups.from_list([group[: 12 + i] for i, group in enumerate(rows)])
    needed = compare(groups, {"known": advice}, repeats=2).rows_needed
    return {name: torch.tensor(interval, dtype=torch.float64) for name, interval in needed.items()}


CASES = {
    "compare": compared,
    "cross_fit": cross_fitted,
    "classifier": functools.partial(classified, False),
    "classifier calibrated": functools.partial(classified, True),
    "estimate_groups": functools.partial(estimated, False),
    "estimate_groups with a history": functools.partial(estimated, True),
}
for name in ("mean", "covariance", "joint"):
    projection, size = ("lasso", 200) if name == "mean" else ("sdp", 24)
    CASES[f"{name} calibrated"] = functools.partial(calibrated, name)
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
