"""Bounds at the limits of float64: tiny δ and ε, huge counts, and ill-conditioned truths."""

import math

import pytest
import torch
from scipy import special

from torch_gaussadv.testers.mean_bounds import noncentrality_bound

DIM = 10


@pytest.mark.parametrize("delta", [1e-12, 1e-30, 1e-47, 1e-50, 1e-100, 1e-300])
def test_the_means_bound_holds_at_any_delta(delta):
    """In one dimension, P(|z| ≤ r) = Φ(r − θ) − Φ(−r − θ)."""
    seen = torch.logspace(-1, 2.5, 200).double()
    theta = noncentrality_bound(seen.square(), 1, delta).sqrt()
    upper, lower = (torch.from_numpy(special.log_ndtr((x - theta).numpy())) for x in (seen, -seen))
    assert (upper + (-(lower - upper).exp()).log1p() <= math.log(delta)).all()
