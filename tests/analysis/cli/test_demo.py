"""The demo's own arithmetic. test_docs.py runs the whole of it."""

import pytest
import torch
from helpers import normal
from torch.testing import assert_close

from torch_gaussadv.analysis.cli import demo
from torch_gaussadv.training import Curves, Tasks
from torch_gaussadv.training.evaluation.curves import METRICS


@pytest.mark.parametrize("extra", [1, 4, 12])
def test_advice_that_counts_as_some_days_adds_them_to_the_three(extra):
    days = torch.tensor([0, 1, 2, 3, 5, 10, 20]).double()
    curves = Curves(METRICS["mean"], days, *(1 / (days + x).expand(6, -1) for x in (extra, 0)), torch.arange(6))
    assert demo._worth(curves).value == pytest.approx(3 + extra)
    assert demo._root_errors(curves, advised=False)[:2] == [None, 1]


def test_the_linear_peer_is_exact_on_a_linear_truth():
    features = normal(30, 4)
    means = features @ normal(4, 7, seed=1) + 5
    train, new = (Tasks("mean", features[part], means[part]) for part in (slice(20), slice(20, None)))
    assert_close(demo._linear_advice(train, new).mean, new.mean)
