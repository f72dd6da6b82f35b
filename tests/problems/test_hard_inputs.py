import copy
import io
import math
import pickle

import numpy as np
import pytest
import torch
from helpers import KINDS, METHODS, assert_same, eye, normal, problem, random_covariance, seeded, standard, zeros
from torch.testing import assert_close

from torch_gaussadv import (
    Advice,
    GaussAdvWarning,
    ModelMismatchWarning,
    Moments,
    Outcome,
    TestAndOptimize,
    TestAndOptimizeCovariance,
    TestAndOptimizeMean,
    Trust,
)
from torch_gaussadv.modules import estimator_for


@pytest.mark.parametrize("kind", KINDS)
def test_float32_noise_on_a_large_offset(kind):
    rows, advice = (normal(10**6, 3) + 1e4).float(), Advice(torch.full((3,), 1e4), torch.eye(3))
    single, double = (estimator_for(kind)(x, advice) for x in (rows, rows.double()))
    assert_close(single.mean, double.mean.float(), rtol=1.2e-7, atol=0)
    assert_close(single.covariance, double.covariance.float())
    assert double.tv_bound < 0.01 and single.tv_bound < 0.01


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_computed_in_float32(kind, dtype):
    rows, advice = problem(2, n=7, dim=12)
    rows, advice = rows.to(dtype), Advice(*(x.to(dtype) for x in advice))
    estimate = estimator_for(kind)(rows, advice)
    assert_same(estimate, estimator_for(kind)(rows.float(), Advice(*(x.float() for x in advice))))
    torch.linalg.cholesky(estimate.covariance)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
def test_non_finite_input_is_named_with_its_place(kind, bad):
    rows, advice = problem(3)
    spoiled = rows.clone()
    spoiled[2, 29, 1] = bad
    with pytest.raises(ValueError, match=r"samples.*\(2, 29, 1\)"):
        estimator_for(kind)(spoiled, advice)
    with pytest.raises(ValueError, match=r"NaN or inf at batch index \(2,\)"):
        estimator_for(kind)(Moments.from_samples(spoiled, validate=False), advice)
    advice.mean[1, 0] = advice.covariance[1, 0, 0] = bad
    with pytest.raises(ValueError, match=r"advice.*index \(1, 0"):
        estimator_for(kind)(rows, advice)


@pytest.mark.parametrize("kind", KINDS)
def test_no_samples(kind):
    for samples in (zeros(0, 3), Moments.from_samples(zeros(2, 5, 3), counts=[5, 0])):
        with pytest.raises(ValueError, match="n = 0"):
            estimator_for(kind)(samples, standard(3))


DEGENERATE = {
    "n = 1": normal(1, 4),
    "n = 2": normal(2, 4),
    "n < d": normal(3, 9),
    "d = 1": normal(9, 1),
    "n = d = 1": normal(1, 1),
    "constant column": torch.cat([normal(50, 3), zeros(50, 1) + 0.1], 1),
    "duplicated column": normal(50, 3)[:, [0, 1, 2, 2]],
    "all constant": zeros(9, 3) + 0.3,
    "empty batch": normal(0, 9, 3),
}


@pytest.mark.filterwarnings("ignore::torch_gaussadv.ModelMismatchWarning")
@pytest.mark.parametrize(("kind", "method"), METHODS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", DEGENERATE)
def test_degenerate_samples_give_a_usable_estimate(name, kind, method, dtype):
    rows = DEGENERATE[name].to(dtype, copy=True).requires_grad_()
    *batch, _, dim = rows.shape
    advice = Advice(*(x.requires_grad_() for x in standard(dim)))
    estimate = estimator_for(kind, method=method)(rows, advice)
    assert estimate.mean.shape == (*batch, dim) and estimate.covariance.shape == (*batch, dim, dim)
    assert estimate.tv_bound.shape == estimate.outcome.shape == tuple(batch) and estimate.tv_bound.dtype == dtype
    assert torch.linalg.cholesky(estimate.covariance).isfinite().all() and estimate.distribution().mean.isfinite().all()
    assert not estimate.l1_bound.isnan().any()
    if kind != "mean" and name != "d = 1":
        assert (estimate.tv_bound == 1).all()
    gradients = torch.autograd.grad(estimate.mean.sum() + estimate.covariance.sum(), (rows, *advice), allow_unused=True)
    assert all(gradient is None or gradient.isfinite().all() for gradient in gradients)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", KINDS[1:])
def test_a_truth_of_lower_rank_is_found(kind, dtype):
    basis = torch.linalg.qr(normal(6, 2)).Q
    rows = torch.stack([normal(2000, 2) @ basis.T + 3, normal(2000, 6)]).to(dtype)
    estimate = estimator_for(kind)(rows, standard(6))
    found = estimate.subspace().double()
    assert estimate.rank.tolist() == [2, 6] and estimate.tv_bound[0] == 1 and estimate.tv_bound[1] < 0.2
    assert_close(found @ found.mT, torch.stack([basis @ basis.T, eye(6)]), atol=1e-4, rtol=0)
    assert_close(estimate.covariance[0].double(), basis @ basis.T, atol=0.1, rtol=0)


@pytest.mark.parametrize(
    ("advice", "message"),
    [
        ([[0.8, 0.2], [0.1, 1.4]], "not symmetric"),
        ([[1e-12, 2e-1], [1e-1, 1e12]], "not symmetric"),
        ([[1.0, 0.0], [0.5, 1.0]], "Cholesky"),
        ([[1.0, 0.5], [0.0, 1.0]], "Cholesky"),
        ([[1.0, 2.0], [2.0, 1.0]], "negative eigenvalue"),
        ([[1.0, 0.0], [0.0, -1.0]], "column 1"),
        ([[1.0, 0.5], [0.5, 0.0]], "negative eigenvalue"),
    ],
)
def test_advice_that_is_no_covariance(advice, message):
    with pytest.raises(ValueError, match=message):
        TestAndOptimizeCovariance()(normal(9, 2), torch.tensor(advice))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_rounding_asymmetry_passes_and_singular_advice_is_repaired(dtype):
    rows, advice = problem()
    nudged = advice.covariance.to(dtype) * (1 + 3 * torch.finfo(dtype).eps * torch.ones(4, 4, dtype=dtype).triu())
    assert_same(
        TestAndOptimizeCovariance()(rows, nudged),
        TestAndOptimizeCovariance()(rows, advice.covariance),
        atol=1e-4,
        rtol=1e-4,
    )
    with pytest.warns(GaussAdvWarning, match="singular.*ridge"):
        estimate = TestAndOptimizeCovariance()(normal(500, 4), ((4 * eye(4) - 1) / 3).to(dtype))
    assert_close(estimate.covariance, eye(4), atol=0.2, rtol=0)


@pytest.mark.parametrize("form", ["rows", "moments", "means"])
@pytest.mark.parametrize("scale", [30.0, 1 / 30, 1e17])
def test_the_wrong_scale_voids_the_mean_certificate(scale, form):
    rows = (normal(2, 100, 20) * torch.tensor([1, scale])[:, None, None]).float()
    samples = rows if form == "rows" else Moments.from_samples(rows, scatter=form == "moments")
    with pytest.warns(ModelMismatchWarning, match=r"\(1,\).*scale.*covariance=.*TestAndOptimize"):
        estimate = TestAndOptimizeMean()(samples, zeros(20))
    assert estimate.tv_bound[0] < 1 and estimate.tv_bound[1] == 1 and estimate.outcome[1] != Outcome.ACCEPTED
    assert TestAndOptimizeMean(covariance=900)(30 * rows[0], zeros(20)).tv_bound < 1


@pytest.mark.parametrize("dim", [3, 30, 300])
@pytest.mark.parametrize("as_moments", [False, True])
def test_correlated_samples_void_the_mean_certificate(dim, as_moments):
    rows = normal(500, dim) @ torch.linalg.cholesky(0.7 * eye(dim) + 0.3).T
    with pytest.warns(ModelMismatchWarning):
        assert TestAndOptimizeMean()(Moments.from_samples(rows) if as_moments else rows, zeros(dim)).tv_bound == 1


@pytest.mark.parametrize(("n", "dim"), [(2, 1), (2, 50), (3, 3), (8, 8), (32, 30), (100, 2), (5, 200)])
def test_the_model_check_raises_no_false_alarm(n, dim):
    problem = TestAndOptimizeMean()(
        torch.randn(min(3_000_000 // (n * dim), 20_000), n, dim, generator=seeded()), zeros(dim)
    )
    assert problem.l1_bound.isfinite().all()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("batch", [(), (3,)])
def test_swapped_or_transposed_input_names_both_shapes(kind, batch):
    rows, advice = problem(*batch)
    given = advice if kind == "joint" else getattr(advice, kind)
    with pytest.raises(ValueError, match=r"4, 30\).*4,?\)"):
        estimator_for(kind)(rows.mT, given)
    with pytest.raises(ValueError, match=r"4,?\).*30, 4\)"):
        estimator_for(kind)(given, rows)


@pytest.mark.parametrize("kind", KINDS)
def test_other_containers_and_layouts_work(kind):
    rows, module = normal(2, 3, 20, 4).round(), estimator_for(kind)
    advice = Advice(torch.zeros(4, dtype=torch.long), torch.eye(4, dtype=torch.long))
    expected = module(rows, Advice(*(x.double().expand(2, 3, *x.shape) for x in advice)))
    backwards = np.ascontiguousarray(rows.numpy()[..., ::-1])[..., ::-1]
    frozen = rows.numpy().copy()
    frozen.flags.writeable = False
    for samples in (rows.mT.contiguous().mT, backwards, frozen, rows.numpy().astype(">f8"), rows.tolist()):
        assert_same(module(samples, Advice(*(x.numpy() for x in advice))), expected)
    assert_same(module(rows.long(), advice), expected, check_dtype=False, atol=1e-5, rtol=1e-5)
    with pytest.raises(TypeError, match="real"):
        module(rows * 1j, advice)


def test_a_module_that_used_cvxpylayers_copies_and_saves():
    rows, advice = problem()
    module = TestAndOptimize(method="sdp", solver="cvxpylayers")
    expected, buffer = module(rows, advice), io.BytesIO()
    torch.save(module, buffer)
    for clone in (
        copy.deepcopy(module),
        pickle.loads(pickle.dumps(module)),
        torch.load(io.BytesIO(buffer.getvalue()), weights_only=False),
    ):
        assert_same(clone(rows, advice), expected)
    assert module.state_dict() == {}
    with pytest.raises(ValueError, match="d ≤ 100.*native"):
        module(normal(2, 300), Advice(zeros(300), random_covariance(300)))


def test_a_huge_dimension_works_for_the_mean_and_is_refused_for_a_covariance():
    rows = torch.randn(4, 10**6, generator=seeded())
    estimate = TestAndOptimizeMean()(rows, torch.zeros(10**6))
    assert estimate.mean.square().sum() < 10 and estimate.distribution().log_prob(rows[0]).isfinite()
    with pytest.raises(ValueError, match="limit of 4,096"):
        Moments.from_samples(rows)


@pytest.mark.parametrize("trust", [None, Trust(40.0, 30.0, 0.1)])
def test_a_column_that_has_not_moved_yet_keeps_some_variance(trust):
    rows = torch.cat([normal(60, 5), zeros(60, 1)], 1)
    estimate = TestAndOptimize()(rows, Advice(zeros(6) + 1e-3, random_covariance(6)), trust=trust)
    # By the rule of succession the next row moves with probability 1/62. The trust adds its own 30 rows in 90.
    kept = estimate.variance[-1] / random_covariance(6)[-1, -1]
    assert estimate.rank == 5 and 1 / 62 < kept < (0.1 if trust is None else 1 / 3)


def test_extreme_magnitudes():
    rows = normal(50, 3).float()
    assert_close(TestAndOptimizeMean()(rows, zeros(3) + 1e30).mean, rows.mean(0))
    with pytest.raises(ValueError, match="overflow torch.float32"):
        TestAndOptimizeCovariance()(1e25 * rows, eye(3))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", [torch.bool, torch.uint16, torch.uint32, torch.uint64])
def test_unsigned_and_boolean_rows_are_read(kind, dtype):
    rows, module = (normal(300, 3) > 0).long(), estimator_for(kind, validate=False)
    for weights in (None, torch.ones(300)):
        assert_same(module(rows.to(dtype), standard(3), weights=weights), module(rows, standard(3), weights=weights))


@pytest.mark.parametrize("length", [5, 7])
def test_gradients_reach_a_list_of_groups(length):
    groups = [normal(5, 3).requires_grad_(), normal(length, 3).requires_grad_()]
    assert all(x.any() for x in torch.autograd.grad(TestAndOptimize()(groups, standard(3)).mean.sum(), groups))


@pytest.mark.parametrize(("n", "dim"), [(20, 5), (5, 64)])
def test_an_unchecked_empty_group_does_not_spoil_the_others(n, dim):
    rows, module = normal(2, n, dim), TestAndOptimize(allow_missing=True, validate=False)
    rows[0, 0, 0] = rows[1] = math.nan
    assert_close(module(rows, standard(dim)).mean[0], module(rows[0], standard(dim)).mean)


@pytest.mark.parametrize("kind", KINDS)
def test_sparse_samples_are_read_and_nested_ones_named(kind):
    rows, advice = problem(2)
    module, rows = estimator_for(kind, validate=False), rows.relu().requires_grad_()
    assert_same(module(rows.to_sparse(), advice), module(rows, advice))
    with pytest.raises(TypeError, match="samples is a nested tensor"):
        module(torch.nested.nested_tensor([rows[0], rows[1, :3]], layout=torch.jagged), advice)


def test_no_eigensolver_gets_more_matrices_than_cusolver_bears(monkeypatch):
    sizes, eigh = [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda x: sizes.append(x.shape[:-2].numel()) or eigh(x))
    rows, module = normal(2100, 20, 4), estimator_for("joint", validate=False)
    estimate = module.optimize(rows, standard(4))
    assert max(sizes) == 4096
    assert_close(estimate.covariance[-5:], module.optimize(rows[-5:], standard(4)).covariance)
