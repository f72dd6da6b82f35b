"""The unit in which a group's error is counted."""

import math

import torch
from torch.testing import assert_close

from torch_gaussadv.data.outcomes import floored_variances


def test_a_spread_is_at_least_a_tenth_of_the_median_and_one_for_whole_numbers():
    spreads = torch.tensor([[0, 0, 0], [2, 2, 30], [5, 5, 50], [math.nan] * 3])
    floored = floored_variances(spreads.square(), torch.tensor([False, True, True])).sqrt()
    assert_close(floored, torch.tensor([[0.2, 1, 3], [2, 2, 30], [5, 5, 50], [math.nan] * 3]), equal_nan=True)
