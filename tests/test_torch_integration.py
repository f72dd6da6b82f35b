"""Devices, transforms, precision modes and global state."""

import pickle
import subprocess
import sys
import warnings

import pytest
import torch
from helpers import DEVICES, KINDS, METHODS, assert_same, eye, normal, problem, row_source, seeded, standard, zeros
from torch.testing import assert_close

from torch_gaussadv import Advice, LowRank, Moments, TestAndOptimizeMean, Trust, paper
from torch_gaussadv.diagnostics import check_assumptions
from torch_gaussadv.functional import kl_divergence, project_covariance, total_variation
from torch_gaussadv.learning.schedule import make_schedule
from torch_gaussadv.modules import estimator_for
from torch_gaussadv.predictors import MLPPredictor


def single(*batch, device="cpu", **options):
    rows, advice = problem(*batch, **options)
    return rows.float().to(device), Advice(*(x.float().to(device) for x in advice))


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize(("kind", "method"), METHODS)
def test_results_follow_the_device_and_dtype(kind, method, device):
    module, (rows, advice) = estimator_for(kind, method=method), single(3, device=device)
    estimate = module(rows.requires_grad_(), advice)
    assert {x.device.type for x in (estimate.mean, estimate.covariance, estimate.tv_bound, estimate.outcome)} == {
        device
    }
    assert {x.dtype for x in (estimate.mean, estimate.covariance, estimate.tv_bound, estimate.l1_bound)} == {
        torch.float32
    }
    assert_same(estimate, module(*problem(3)), check_device=False, check_dtype=False, atol=2e-3, rtol=2e-3)
    assert torch.autograd.grad(estimate.mean.sum(), rows)[0].isfinite().all()


@pytest.mark.parametrize(("kind", "method"), METHODS)
def test_no_tensor_is_made_on_the_default_device(kind, method):
    (rows, advice), generator = problem(2, n=7, dim=16), seeded()
    module, truth = estimator_for(kind, method=method, epsilon=0.3), standard(16)
    expected = module(rows, advice, trust=Trust(3.0, 20.0))
    make_schedule.cache_clear()
    with torch.device("meta"):
        estimate = module(rows.requires_grad_(), advice, trust=Trust(3.0, 20.0))
        (estimate.covariance.sum() + kl_divergence(estimate, advice).sum()).backward()
        learned = module.learn(lambda n: Moments.simulate(n, *truth, generator=generator), truth)
        others = total_variation(learned, truth).value, estimate.subspace(), check_assumptions(rows).ok, rows.grad
    assert_same(estimate, expected)
    assert {x.device.type for x in others} == {"cpu"}


def test_the_other_entry_points_ignore_the_default_device_too():
    target, features = (normal(3, 5).T @ normal(3, 5) / 3).requires_grad_(), normal(2, 3)
    predictors = [MLPPredictor(3, 4, covariance=head) for head in ("diagonal", "low_rank", "full")]
    advice, rows = standard(2), normal(500_000, 2) + 1
    with torch.device("meta"):
        results = [
            torch.autograd.grad(project_covariance(target, 6, 0.6, solver).sum(), target)[0]
            for solver in ("native", "cvxpylayers")
        ]
        results += [predictor(features).covariance for predictor in predictors]
        results += [estimator_for(kind, method="paper", epsilon=0.5)(rows, advice).covariance for kind in KINDS]
        results += [paper.tolerant_igmt(rows, 1, 2, 0.1), paper.tolerant_zmgct(rows, 1, 2, 0.1)]
    assert all(x.device.type == "cpu" and x.isfinite().all() for x in results)


@pytest.mark.parametrize(("kind", "method"), METHODS)
def test_modes_and_transforms_give_the_eager_answer(kind, method):
    module, (rows, advice) = estimator_for(kind, method=method), single(2, n=6)

    def loss(rows, mean, covariance):
        estimate = module(rows * 1, Advice(mean, covariance))
        return estimate.mean.square().sum() + estimate.covariance.square().sum()

    with torch.inference_mode():
        inferred = module(rows, advice)
    with torch.autocast("cpu", dtype=torch.bfloat16):
        assert_same(module(rows, advice), inferred)
    assert_same(module(rows, advice), inferred)
    assert_same(estimator_for(kind, method=method, validate=False)(rows, advice), inferred)
    functional = torch.func.grad(loss, (0, 1, 2))(rows, *advice)
    inputs = [x.requires_grad_() for x in (rows, *advice)]
    eager = torch.autograd.grad(loss(*inputs), inputs, materialize_grads=True)
    assert_close(functional, eager)
    torch.compiler.reset()
    assert_close(
        torch.autograd.grad(torch.compile(loss, backend="aot_eager")(*inputs), inputs, materialize_grads=True), eager
    )


def test_the_default_compiler_gives_the_eager_answer():
    module, (rows, advice) = estimator_for("joint"), single(2)
    assert_same(torch.compile(module)(rows, advice), module(rows, advice))


def knowing_a_low_rank(seed):
    return TestAndOptimizeMean(covariance=LowRank(normal(4, 2, seed=seed).float(), torch.full((4,), 1.0 + seed)))


def test_a_known_low_rank_covariance_is_stored_and_cast_as_a_matrix_is():
    source, target = knowing_a_low_rank(0), knowing_a_low_rank(1)
    target.load_state_dict(source.state_dict())
    assert_close(target(normal(3, 4), zeros(4)).covariance.float(), source.covariance.dense())
    assert isinstance(target.covariance, LowRank) and target.double().covariance.dtype == torch.float64
    target.covariance = None
    assert not target.state_dict() and target.options.covariance is None
    target.covariance = LowRank(torch.nn.Parameter(normal(4, 2)), zeros(4) + 1)
    assert [name for name, _ in target.named_parameters()] == ["covariance_factor"]


def test_state_dicts_and_pickles_from_before_a_low_rank_was_stored_load():
    known, old = knowing_a_low_rank(0).covariance, TestAndOptimizeMean()
    vars(old)["covariance"] = known
    loaded = torch.nn.Sequential(pickle.loads(pickle.dumps(old)))
    loaded.load_state_dict(torch.nn.Sequential(old).state_dict())
    assert_close(list(loaded.state_dict().values()), [known.factor, known.noise])
    with pytest.raises(RuntimeError, match="Missing key"):
        loaded.load_state_dict({"0.covariance_factor": known.factor})


def test_global_state_is_left_alone():
    def state():
        return (
            torch.get_rng_state().tolist(),
            torch.get_default_dtype(),
            list(warnings.filters),
            torch.is_grad_enabled(),
        )

    (rows, advice), before = problem(), state()
    for kind in KINDS:
        total_variation(estimator_for(kind)(rows, advice), advice)
    estimator_for("covariance", epsilon=0.3).learn(row_source(zeros(3)), eye(3))
    MLPPredictor(3, 4)
    paper.random_partitioning(6, 3)
    assert state() == before


def test_importing_and_estimating_load_no_heavy_package():
    program = """
import sys, torch_gaussadv.analysis.cli
assert "torch" not in sys.modules
import torch
from torch_gaussadv import *
import torch_gaussadv.predictors
TestAndOptimize()(torch.randn(9, 2), Advice(torch.zeros(2), torch.eye(2)))
print({"lightning", "cvxpy", "pandas", "matplotlib", "sklearn"} & set(sys.modules))
"""
    assert (
        subprocess.run([sys.executable, "-c", program], capture_output=True, encoding="utf-8", check=True).stdout
        == "set()\n"
    )
