import math

import numpy as np
import pytest
import torch
from helpers import normal, random_covariance, seeded
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats
from torch.testing import assert_close

from torch_gaussadv import LowRank
from torch_gaussadv.analysis.single_cells import gap_variances
from torch_gaussadv.data.scales import Scales
from torch_gaussadv.gaussians.gaussian import Gaussian
from torch_gaussadv.tables.scale_choice import choose_scales, widened

ONE_OF_EACH = Scales.from_json(
    {
        "kind": ["none", "sqrt", "log", "logit"],
        "low": [None, 0, 0, 0],
        "high": [None, None, None, 10],
        "shift": [1, 1, 0.01, 0.5],
        "whole": [False, True, False, False],
    }
)


def chosen(*columns, wishes="auto"):
    rows = torch.stack([x.flatten() for x in columns], -1)
    owner = torch.arange(len(columns[0])).repeat_interleave(columns[0].shape[1])
    return choose_scales(rows, owner, "abcdefgh"[: len(columns)], wishes)


@given(st.floats(-50, 50), st.floats(1e-3, 10))
def test_the_maps_rise_everywhere_with_their_slope_and_invert_within_the_bounds(value, step):
    x = torch.full((4,), value, dtype=torch.float64)
    z = ONE_OF_EACH.apply(x)
    assert (ONE_OF_EACH.apply(x + step) > z).all()
    assert_close(ONE_OF_EACH.invert(z), ONE_OF_EACH.clip(x))
    assert_close((ONE_OF_EACH.apply(x + 1e-8) - z) / 1e-8, ONE_OF_EACH.slope(x), rtol=1e-3, atol=0)


def test_moments_match_integration_and_have_gradients():
    mean, variance = torch.tensor([[1.0, 4, 1, 0.5], [2, 0.2, 0.6, 0.3]]).double()
    inverses = [lambda z: z, lambda z: z**2 - 1, lambda z: math.exp(z) - 0.01, lambda z: 11 * special.expit(z) - 0.5]
    for i, inverse in enumerate(inverses):
        law = stats.norm(mean[i], variance[i].sqrt())
        first, second = (integrate.quad(lambda z: inverse(z) ** k * law.pdf(z), -15, 15)[0] for k in (1, 2))  # noqa: B023
        found = [float(x[i]) for x in ONE_OF_EACH.moments(mean, variance)]
        assert found == pytest.approx([first, second - first**2], rel=2e-3)
    assert torch.autograd.gradcheck(ONE_OF_EACH.moments, (mean.requires_grad_(), variance.requires_grad_()))


def test_each_kind_of_column_gets_its_scale_and_bounds_in_any_unit():
    z = normal(60, 1, 6) + 0.6 * normal(60, 3, 6, seed=1)
    counts = torch.poisson((4 + z[:, :1, 3]).exp().expand(-1, 3), seeded())
    columns = [
        z[..., 0],
        1000 + z[..., 1],
        z[..., 2].exp(),
        counts,
        (2 * z[..., 4]).sigmoid(),
        (3 + z[..., 5]).round().clamp(1, 5),
    ]
    scales = chosen(*columns)
    assert scales.names == ["none", "none", "log", "sqrt", "logit", "none"]
    assert scales.low.tolist() == [-math.inf, 0, 0, 0, 0, 1] and scales.high[-2:].tolist() == [1, 5]
    assert scales.whole.tolist() == [False, False, False, True, False, True]
    assert chosen(1e-7 * columns[2], 1e9 * columns[2]).names == ["log", "log"]


def test_gaussian_columns_are_left_alone_however_few_the_rows():
    for n_groups in (1, 3, 30):
        rows = 6 + normal(n_groups, 1, 500) + normal(n_groups, 4, 500, seed=1)
        scales = choose_scales(
            rows.flatten(0, 1), torch.arange(n_groups).repeat_interleave(4), list(map(str, range(500)))
        )
        assert scales.mapped.sum() <= 5


def test_wishes_override_and_are_checked_against_the_rows():
    x = normal(20, 3).exp()
    scales = chosen(x, x, x, wishes={"a": "none", "B": "sqrt", "c": (0, 500)})
    assert scales.names == ["none", "sqrt", "log"] and scales.low[0] == -math.inf and scales.high[2] == 500
    for wishes, message in (
        ({"a": (1, None)}, "'a' holds 0.*from 1 to inf"),
        ({"a": (5, 1)}, "must be one of"),
        ({"q": "log"}, "no column 'q'"),
        ("logit", "needs an upper end"),
        ("cubic", "scales"),
    ):
        with pytest.raises(ValueError, match=message):
            chosen(100 * x if wishes == "logit" else x, wishes=wishes)


def test_later_rows_move_a_bound_unless_a_map_rests_on_it():
    scales = chosen(normal(20, 3).exp() / 3, (3 + 2 * normal(20, 3)).round().clamp(1, 5))
    later = widened(scales, torch.tensor([[500.0, 0.5]]).double())
    assert later.high.tolist() == [math.inf, 5] and later.low.tolist() == [0, 0] and not later.whole.any()
    assert widened(scales, torch.tensor([[-1.0, 3]]).double()) is None


@pytest.mark.parametrize("covariance", [random_covariance(5), LowRank(normal(5, 2), normal(5).exp())])
def test_the_variance_of_a_gap_is_the_schur_complement(covariance):
    gaussian = Gaussian.of((normal(5), covariance))
    observed = torch.tensor([[1, 0, 1, 1, 0], [0, 0, 0, 0, 0], [1, 1, 1, 1, 1], [0, 1, 1, 1, 1]]).bool()
    matrix = gaussian.covariance.dense().numpy()
    for seen, found in zip(observed.numpy(), gap_variances(gaussian, observed), strict=True):
        left = matrix - matrix[:, seen] @ np.linalg.solve(matrix[np.ix_(seen, seen)], matrix[seen])
        np.testing.assert_allclose(found, left.diagonal(), atol=1e-10)
