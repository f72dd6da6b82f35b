import math

import numpy as np
import pytest
import torch
from scipy import stats

from torch_gaussadv.gaussians.f_distribution import f_tail

TAILS = [1e-30, 1e-12, 1e-3, 0.1, 0.3, 0.5, 0.7, 0.999]


@pytest.mark.parametrize(("least_dof", "tolerance"), [(1, 1e-9), (0.02, 1e-3)])
def test_the_tail_is_scipys(least_dof, tolerance):
    first, second = np.geomspace(least_dof, 1e5, 14)[:, None, None], np.geomspace(1, 1e7, 14)[:, None]
    # Near the peak, where the side that is integrated changes, and far out on both sides.
    deviations = np.sqrt(2 / first + 2 / second) * [-8, -3, -1, -1e-9, 0, 0.1, 1, 3, 8, 20]
    ratio = np.exp(deviations)
    found = f_tail(*map(torch.from_numpy, (ratio, first, second)))
    np.testing.assert_allclose(found, stats.f.sf(ratio, first, second), rtol=tolerance, atol=1e-200)


def test_with_endless_degrees_of_freedom_it_is_chi_squared():
    found = f_tail(torch.from_numpy(stats.chi2.isf(TAILS, 5) / 5), torch.tensor(5), torch.tensor(1e15))
    np.testing.assert_allclose(found, TAILS, rtol=1e-9)


@pytest.mark.parametrize("dofs", [(3, 8), (8, 3)])
def test_the_ends(dofs):
    found = f_tail(torch.tensor([0, math.inf, math.nan]), *torch.tensor(dofs))
    np.testing.assert_allclose(found, [1, 0, math.nan], atol=1e-300)
