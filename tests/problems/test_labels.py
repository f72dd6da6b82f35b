"""pandas and NumPy input: labels are matched by name, and masks and NA are honoured."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from helpers import KINDS, assert_same, normal, problem
from hypothesis import given
from hypothesis import strategies as st

from torch_gaussadv import (
    Advice,
    GaussAdvWarning,
    Learner,
    Moments,
    TestAndOptimize,
    TestAndOptimizeCovariance,
    TestAndOptimizeMean,
)
from torch_gaussadv.functional import kl_divergence
from torch_gaussadv.modules import estimator_for

NAMES = list("abcd")
ROWS, ADVICE = problem()
FRAME = pd.DataFrame(ROWS.numpy(), columns=NAMES)
MEAN = pd.Series(ADVICE.mean.numpy(), NAMES)
COVARIANCE = pd.DataFrame(ADVICE.covariance.numpy(), NAMES, NAMES)
orders = st.permutations(NAMES)


@given(st.sampled_from(KINDS), orders, orders, orders)
def test_advice_is_matched_by_name_on_every_axis(kind, first, second, third):
    estimate = estimator_for(kind)(FRAME, Advice(MEAN[first], COVARIANCE.loc[second, third]))
    assert_same(estimate, estimator_for(kind)(ROWS, ADVICE))
    assert estimate.columns == tuple(NAMES)
    assert kl_divergence((MEAN, COVARIANCE.loc[first, second]), (MEAN[third], COVARIANCE)) == pytest.approx(
        0, abs=1e-12
    )


@given(orders, orders)
def test_so_are_a_known_covariance_and_lists_of_labelled_items(first, second):
    expected = TestAndOptimizeMean(covariance=ADVICE.covariance)(
        ROWS @ torch.linalg.cholesky(ADVICE.covariance).T, ADVICE
    )
    frame = pd.DataFrame((ROWS @ torch.linalg.cholesky(ADVICE.covariance).T).numpy(), columns=NAMES)
    module = TestAndOptimizeMean(covariance=COVARIANCE.loc[first, second])
    assert_same(module([frame, frame[first]], [MEAN[second], MEAN])[1], expected)
    assert_same(module([frame.iloc[0], *(row[first] for _, row in frame[1:].iterrows())], MEAN), expected)
    both = TestAndOptimizeCovariance()([FRAME, FRAME], [COVARIANCE.loc[first, second], COVARIANCE.loc[second, first]])
    assert_same(both[1], TestAndOptimizeCovariance()(ROWS, ADVICE))


@pytest.mark.parametrize("kind", KINDS)
def test_chunks_may_differ_in_order(kind, tmp_path):
    chunks, advice = [FRAME[:10], FRAME[10:][list("cadb")]], Advice(MEAN[::-1], COVARIANCE)
    module = estimator_for(kind)
    expected = module(Moments.from_samples(ROWS), ADVICE)
    assert_same(module(Moments.from_chunks(chunks), advice), expected)
    for second in (chunks[1], Moments.from_samples(chunks[1])):
        learner = module.learner(advice)
        learner.feed(chunks[0])
        learner.save(tmp_path / "run")
        learner = Learner.load(tmp_path / "run")
        learner.feed(second)
        assert_same(learner.estimate(), expected)
    long = pd.DataFrame(normal(100, 4).numpy(), columns=NAMES)
    draws = iter([long[:64], long[64:][list("dcba")]])
    assert_same(module.learn(lambda _: next(draws), advice), module(Moments.from_samples(long), advice))


def test_other_names_are_matched_by_position_with_a_warning():
    expected = TestAndOptimizeMean()(ROWS, ADVICE)
    with pytest.warns(GaussAdvWarning, match="a, b, c, x.*by position"):
        assert_same(TestAndOptimizeMean()(FRAME, MEAN.rename({"d": "x"})), expected)
    assert_same(TestAndOptimizeMean()(FRAME, MEAN.reset_index(drop=True)), expected)


@pytest.mark.parametrize("dtype", ["Float64", "Int64", "float64[pyarrow]", {"a": "Int8", "b": object}])
def test_nullable_dtypes_are_read(dtype):
    frame = (10 * FRAME).round().astype(dtype)
    module = TestAndOptimize(validate=False)
    assert_same(module(frame, Advice(MEAN.astype("Float64"), COVARIANCE)), module((10 * ROWS).round(), ADVICE))
    frame.iloc[3, 0] = pd.NA
    with pytest.raises(ValueError, match=r"NaN at index \(3, 0\)"):
        TestAndOptimize()(frame, ADVICE)
    with pytest.raises(TypeError, match="numbers"):
        TestAndOptimize()(FRAME.astype(str), ADVICE)


def test_what_lies_under_a_mask_is_never_read():
    masked = np.ma.masked_equal(
        ROWS.index_put((torch.tensor(3), torch.tensor(1)), torch.tensor(1e9).double()).numpy(), 1e9
    )
    for samples in (masked, list(masked), [list(row) for row in masked], masked.astype(int)):
        with pytest.raises(ValueError, match=r"NaN at index \(3, 1\)"):
            TestAndOptimize()(samples, ADVICE)
    assert_same(TestAndOptimize()(np.ma.array(ROWS.numpy(), mask=False), ADVICE), TestAndOptimize()(ROWS, ADVICE))


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas, pa.RecordBatch.from_pandas])
def test_polars_and_arrow_are_matched_by_name(convert):
    module, expected = TestAndOptimize(), TestAndOptimize()(ROWS, ADVICE)
    frame, turned = convert(FRAME), convert(FRAME[list("cadb")])
    assert_same(module([frame, turned], Advice(MEAN, COVARIANCE))[1], expected)
    assert_same(module([frame, convert(FRAME[list("cadb")][:9])], ADVICE)[1], module(ROWS[:9], ADVICE))
    assert module(turned, Advice(MEAN, COVARIANCE)).mean.allclose(expected.mean[[2, 0, 3, 1]])
    assert module(frame, ADVICE).log_prob(turned).allclose(expected.log_prob(ROWS))


@pytest.mark.parametrize("kind", KINDS)
def test_groups_of_unequal_length_make_a_batch(kind):
    module, frames = estimator_for(kind), [FRAME[:9], FRAME[list("dbca")]]
    assert_same(module(Moments.from_samples(frames), ADVICE)[0], module(Moments.from_samples(ROWS[:9]), ADVICE))
    for samples in (frames, [ROWS[:9], ROWS], [ROWS[:9].tolist(), ROWS.numpy()]):
        batch = module(samples, ADVICE)
        assert_same(batch[0], module(ROWS[:9], ADVICE))
        assert_same(batch[1], module(ROWS, ADVICE))
    assert batch.log_prob([ROWS[:9], ROWS])[0, :9].allclose(batch[0].log_prob(ROWS[:9]))
    weights = [pd.Series(np.arange(9.0))[::-1], np.ones(30)]
    assert_same(module(frames, ADVICE, weights=weights)[0], module(ROWS[:9], ADVICE, weights=torch.arange(9)))
    with pytest.raises(ValueError, match="only in their number of rows"):
        module([FRAME[:9], FRAME[list("ab")]], ADVICE)
    with pytest.raises(ValueError, match="one weight for each row"):
        module(frames, ADVICE, weights=[np.ones(30), np.ones(9)])
    with pytest.raises(ValueError, match=r"NaN at index \(0, 0, 0\)"):
        module([FRAME[:9] * np.nan, FRAME], ADVICE)
    with pytest.raises(ValueError, match="same number of samples"):
        module.learner(ADVICE).feed(frames)
