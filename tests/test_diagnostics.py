import numpy as np
import pytest
import torch
from helpers import assert_rate_at_most, eye, normal
from scipy import signal, stats

from torch_gaussadv.diagnostics import _kurtosis_scores, _standardize, check_assumptions


@pytest.mark.parametrize(("n", "dim", "correlation"), [(8, 1, 0), (10, 24, 0), (30, 5, 0.95), (300, 12, 0.5)])
def test_gaussian_rows_are_rarely_flagged(n, dim, correlation):
    check = check_assumptions(
        normal(2000, n, dim) @ torch.linalg.cholesky((1 - correlation) * eye(dim) + correlation).T
    )
    assert_rate_at_most(check.heavy_tails, 0.01)
    assert_rate_at_most(check.serial_correlation, 0.01)


@pytest.mark.parametrize("columns", [slice(None), slice(1)])
def test_heavy_tails_and_serial_correlation_are_found_in_all_columns_or_one(columns):
    heavy, serial = normal(50, 400, 6).numpy(), normal(50, 400, 6).numpy()
    heavy[..., columns] = np.random.default_rng(0).standard_t(3, heavy[..., columns].shape)
    serial[..., columns] = signal.lfilter([1], [1, -0.4], serial[..., columns], axis=1)
    assert_rate_at_most(~check_assumptions(heavy).heavy_tails, 0.02)
    assert_rate_at_most(~check_assumptions(serial).serial_correlation, 0.02)


def test_kurtosis_scores_match_scipy():
    rows = normal(60, 4) ** 3
    np.testing.assert_allclose(_kurtosis_scores(_standardize(rows)), stats.kurtosistest(rows.numpy()).statistic)


def test_few_rows_and_constant_columns():
    assert not check_assumptions(normal(3, 2)).enough_rows
    assert check_assumptions(torch.cat([normal(50, 2), torch.full((50, 1), 0.1)], 1)).ok
