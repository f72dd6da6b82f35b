"""A problem's answer depends on its own rows and advice alone."""

import functools
import math
from unittest import mock

import torch
from helpers import KINDS, calibration_for, normal, problem, seeded
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from torch_gaussadv import Advice, LowRank
from torch_gaussadv.common import tensors
from torch_gaussadv.modules import estimator_for

# Narrow and wide, with few rows and with enough that fewer folds are scored.
SHAPES = [(1, 6), (3, 6), (10, 6), (45, 6), (150, 6), (410, 6), (20, 24), (4, 64), (7, 64), (9, 64)]
SPOILERS = {
    "gaussian": lambda rows: rows,
    "rectified": lambda rows: (rows - 0.8).relu(),
    "copied": lambda rows: rows[torch.arange(len(rows)) // 3],
    "gaps": lambda rows: rows.masked_fill(
        (normal(*rows.shape, seed=9) > 0.8) & (torch.arange(rows.shape[1]) > 0), math.nan
    ),
    "outlier": lambda rows: torch.cat([30 * rows[:1], rows[1:]]),
}


@st.composite
def cases(draw):
    """A function from rows to an estimate, and rows for it."""
    (n, dim), seed = draw(st.sampled_from(SHAPES)), draw(st.integers(0, 10**6))
    rows, advice = problem(n=n, dim=dim, seed=seed)
    if draw(st.booleans()):
        advice = calibration_for()(advice) if dim == 6 else Advice(advice.mean, LowRank(normal(dim, 2), rows[0].exp()))
    module = estimator_for(draw(st.sampled_from(KINDS)), allow_missing=True, robust=draw(st.booleans()), validate=False)
    return functools.partial(module, advice=advice), SPOILERS[draw(st.sampled_from(list(SPOILERS)))](rows)


def assert_same_answer(estimate, expected):
    new = 1.2 * normal(5, len(expected.mean), seed=4)
    new[0, 1:] = math.nan

    def answer(x):
        return x.mean, x.covariance, *x.interval(), x.p_value(new), x.basis, x.tv_bound, x.l1_bound, x.violation

    assert_close(answer(estimate), answer(expected), atol=1e-6, rtol=1e-6)


def padded(groups):
    return torch.nn.utils.rnn.pad_sequence(groups, batch_first=True, padding_value=math.nan)


@settings(max_examples=60)
@given(cases(), st.sampled_from([1, 40, 600]))
def test_empty_rows_change_nothing(case, extra):
    estimate, rows = case
    spread = rows.new_full((len(rows) + extra, rows.shape[1]), math.nan)
    spread[torch.randperm(len(spread), generator=seeded())[: len(rows)].sort().values] = rows
    assert_same_answer(estimate(spread), estimate(rows))


@settings(max_examples=60)
@given(cases())
def test_a_weight_of_one_changes_nothing(case):
    estimate, rows = case
    assert_same_answer(estimate(rows, weights=torch.ones(len(rows))), estimate(rows))


@settings(max_examples=100)
@given(cases(), st.sampled_from([2, 10, 140]), st.sampled_from(list(SPOILERS)), st.booleans())
def test_batch_mates_their_order_and_chunks_change_nothing(case, size, spoiler, chunked):
    estimate, rows = case
    mate, alone = SPOILERS[spoiler](2 * normal(size, rows.shape[1], seed=3)), estimate(rows)
    with mock.patch.object(tensors, "_CPU_CHUNK_NUMBERS", 1 if chunked else 2**40):
        assert_same_answer(estimate(padded([rows, mate]))[0], alone)
        assert_same_answer(estimate(padded([mate, rows]))[1], alone)
