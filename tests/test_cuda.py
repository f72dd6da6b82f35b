"""Training, calibration, evaluation and the classifier on a simulated CUDA device."""

import copy
import warnings

import pytest
import torch
from devices import MOST_MATRICES, second_device, share_on_device
from helpers import KINDS, calibration_for, eye, normal, problem, related_groups, small_groups, zeros
from lightning.pytorch.callbacks import LambdaCallback
from torch.testing import assert_close

from torch_gaussadv import Advice, FewShotClassifier, TrustedAdvice
from torch_gaussadv.common.devices import read_device
from torch_gaussadv.modules import estimator_for
from torch_gaussadv.predictors import MLPPredictor, SharedPredictor, WithUncertainty
from torch_gaussadv.training import (
    FamilyDataModule,
    Groups,
    SyntheticFamily,
    TaskDataModule,
    calibrate,
    compare,
    cross_estimate,
    cross_fit,
    evaluate,
    fit,
)
from torch_gaussadv.training.fitting import trainer

# Of the numbers in products and decompositions. The rest is what docs/devices.md leaves to the CPU.
MOSTLY = 2 / 3


@pytest.fixture
def cuda():
    with second_device("cuda") as device:
        yield device


@pytest.fixture
def tf32():
    torch.set_float32_matmul_precision("high")
    yield
    torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda x: x + torch.ones(3), "mixes devices"),
        (lambda x: x.numpy(), "does not run"),
        (lambda x: torch.linalg.eigvalsh(x.expand(MOST_MATRICES + 1, 3, 3)), "matrices at once"),
        (lambda x: x.nanmedian(-1), "not deterministic"),
        (lambda x: x[0].long().bincount(x[0]), "not deterministic"),
    ],
)
def test_the_simulation_fails_where_cuda_would(mistake, message, cuda):
    x = eye(3).to("cuda")
    assert x.dtype == torch.float64 and x.is_cuda and torch.linalg.eigh(x).eigenvalues.median().device == cuda
    with pytest.raises(AssertionError, match=message):
        mistake(x)


def test_the_simulation_follows_modules_and_gradients(cuda):
    layer, rows = torch.nn.Linear(3, 2).double().to(cuda), normal(4, 3).requires_grad_()
    layer(rows.to(cuda)).cpu().square().sum().backward()
    assert layer.weight.device == layer.weight.grad.device == cuda and rows.grad.is_cpu
    assert share_on_device() == 1
    assert layer.cpu()(rows).is_cpu and layer.weight.grad.is_cpu and share_on_device() == 0


def test_the_simulation_checks_a_custom_backward_pass(cuda):
    class Careless(torch.autograd.Function):
        forward = staticmethod(lambda ctx, x: 2 * x)
        backward = staticmethod(lambda ctx, grad: grad * torch.full((3,), 2.0))

    with pytest.raises(AssertionError, match="mixes devices"):
        Careless.apply(torch.ones(3, device=cuda, requires_grad=True)).sum().backward()


def test_the_simulation_rounds_products_under_tf32(cuda, tf32):
    x = torch.full((1, 1), 1 + 2**-12, device=cuda)
    assert (x @ x).item() == 1 < (x.double() @ x.double()).item()


def gradients(function, *inputs):
    leaves = [x.clone().requires_grad_() for x in inputs]
    result = function(*leaves)
    return result, *torch.autograd.grad(result.sin().sum(), leaves)


def assert_same_on_device(function, *inputs):
    """Its value and its gradients."""
    expected = gradients(function, *inputs)
    with second_device("cuda") as device:
        found = gradients(function, *(x.to(device) for x in inputs))
        assert all(x.device == device for x in found) and share_on_device() > MOSTLY
    assert all(x.any() for x in expected)
    assert_close(found, expected)


@pytest.mark.parametrize("kind", KINDS)
def test_calibrated_estimates_and_their_gradients(kind):
    rows, advice = problem(2, n=8, dim=6)
    calibration = calibration_for()

    def estimate(rows, mean):
        found = estimator_for(kind)(rows, calibration(Advice(mean, advice.covariance)))
        return found.mean + found.covariance.sum(-1) + mean

    assert_same_on_device(estimate, rows, advice.mean)


@pytest.mark.parametrize("calibrated", [False, True])
def test_the_classifier_and_its_gradients(calibrated):
    prepare = calibration_for() if calibrated else lambda advice: advice

    def logits(rows, queries, means):
        return FewShotClassifier()(rows, torch.arange(9) % 3, queries, prepare(Advice(means, eye(6))))

    assert_same_on_device(logits, normal(2, 9, 6), normal(2, 4, 6, seed=1), normal(3, 6, seed=2))


@pytest.mark.parametrize("kind", KINDS)
def test_tf32_costs_no_certificate(kind, tf32):
    covariance = torch.ones(8, 8).double() + 1e-6 * eye(8)
    rows, advice = (normal(4, 2000, 8) @ torch.linalg.cholesky(covariance).mT).float(), Advice(zeros(8), covariance)
    module = estimator_for(kind, **({"covariance": covariance} if kind == "mean" else {}))
    expected = module(rows, advice)
    with second_device("cuda") as device:
        found = module(rows.to(device), advice)
    assert not found.violation.any() and (found.advice_tv_bound < 1).all()
    assert_close((found.tv_bound, found.advice_tv_bound), (expected.tv_bound, expected.advice_tv_bound))


def family_data():
    return FamilyDataModule(SyntheticFamily("joint", 3), n_train=8, n_validation=8, n_support=[6], batch_size=4)


def group_data():
    groups = small_groups(8)
    return TaskDataModule(groups.select(groups.units < 3), groups.select(groups.units >= 3), batch_size=4)


BRIEFLY = {"max_steps": 2, "warn": False}


@pytest.mark.parametrize(
    ("make", "data", "loss"),
    [
        (lambda: MLPPredictor(6, 3), family_data, "end_to_end"),
        (lambda: MLPPredictor(2, 4), group_data, "l1"),
        (lambda: MLPPredictor(2, 4), group_data, "marginal"),
        (lambda: WithUncertainty(torch.nn.Linear(2, 4), 2, 4), group_data, None),
        (lambda: SharedPredictor(2, 4), group_data, None),
    ],
)
def test_fit_trains_a_predictor_where_it_is(make, data, loss, brief_fitting):
    predictor = make().double()
    expected = fit(copy.deepcopy(predictor), data(), loss=loss, **BRIEFLY)
    with second_device("cuda") as device:
        seen = set()

        def look(_, module):
            seen.update(x.grad.device for x in module.parameters() if x.grad is not None)

        callbacks = [LambdaCallback(on_after_backward=look)]
        history = fit(predictor.to(device), data(), loss=loss, callbacks=callbacks, **BRIEFLY)
        assert seen == {x.device for x in predictor.state_dict().values()} == {device}
    assert history == pytest.approx(expected)


def test_fit_moves_to_a_given_device_and_else_hints_at_it(cuda, brief_fitting):
    predictor = MLPPredictor(6, 3)
    with pytest.warns(UserWarning, match="GPU available but not used"):
        fit(predictor, family_data(), **BRIEFLY)
    for name in ("cpu", "auto"):
        share_on_device()
        with warnings.catch_warnings(action="error", category=UserWarning):
            fit(predictor, family_data(), device=name, **BRIEFLY)
        assert predictor.centre.is_cuda == (share_on_device() > MOSTLY) == (name == "auto")


@pytest.mark.parametrize(("strategy", "is_there"), [("ddp", True), ("ddp_notebook", False)])
def test_several_processes_train_on_the_gpu(strategy, is_there, cuda, monkeypatch):
    """A process that is to fork must put nothing there, before or after."""
    monkeypatch.setattr(trainer, "_train", lambda *arguments: devices.append(arguments[0].strategy.root_device) or [])
    predictor, devices, zeros = MLPPredictor(6, 3), [], torch.zeros
    monkeypatch.setattr(
        torch, "zeros", lambda *args, device=None, **rest: devices.append(device) or zeros(*args, **rest)
    )
    options = {} if is_there else {"device": "cuda"}
    fit(predictor.to(cuda) if is_there else predictor, None, strategy=strategy, **options)
    assert list(filter(None, devices)) == [cuda] and predictor.centre.is_cuda == is_there


@pytest.mark.parametrize("name", ["cuda:1", "xpu", "gpu"])
def test_a_device_that_does_not_exist_is_refused(name, cuda):
    groups, advice = small_groups(8), Advice(zeros(4), eye(4))
    calls = [
        lambda: fit(MLPPredictor(6, 3), family_data(), device=name),
        lambda: cross_fit(groups, None, device=name),
        lambda: calibrate(groups, device=name),
        lambda: cross_estimate(groups, device=name),
        lambda: evaluate(advice, groups, device=name),
        lambda: compare(groups, {}, device=name),
    ]
    for call in calls:
        with pytest.raises(ValueError, match=f"device '{name}' is not available"):
            call()
    assert read_device("cuda:0") == cuda


@pytest.mark.parametrize("dim", [4, 257])
def test_calibrate_follows_the_rows(dim, brief_fitting):
    rows, advice, truth = related_groups(6, dim, size=3)
    covariance = advice.covariance if dim == 4 else None
    advice = TrustedAdvice(advice.mean, covariance, uncertainty=(truth.mean - advice.mean).square())
    expected = calibrate(rows, advice, effort=0.1).state_dict()
    with second_device("cuda") as device:
        found = calibrate(rows.to(device), advice.to(device), effort=0.1).state_dict()
        assert {x.device for x in found.values()} == {device} and share_on_device() > MOSTLY
    assert_close(found, expected)


def test_cross_estimate_works_on_the_given_device(cuda, brief_fitting):
    estimate = cross_estimate(list(normal(8, 3, 2)), n_folds=2, device="cuda")
    assert estimate.mean.device == cuda and share_on_device() > MOSTLY


@pytest.mark.parametrize("made_there", [False, True])
def test_cross_fit_trains_and_calibrates_there(made_there, cuda, brief_fitting):
    groups, home = small_groups(8), cuda if made_there else torch.device("cpu")
    options = {"n_folds": 2, "loss": "end_to_end", "max_steps": 2} | ({} if made_there else {"device": "cuda"})
    predictor = cross_fit(groups, lambda seed: MLPPredictor(2, 4, hidden=[4]).to(home), **options).predictor
    assert share_on_device() > MOSTLY
    assert {x.device for x in predictor.state_dict().values()} == {predictor(groups.features).mean.device} == {home}


def test_evaluate_and_compare_give_the_figures_of_the_cpu(brief_fitting):
    rows, advice, _ = related_groups(8, 6, size=6)
    groups, test = Groups.from_list(list(rows)), torch.arange(8) < 3
    curves, comparison = evaluate(advice, groups, [0, 3]), compare(groups, {"own": advice}, test=test)
    with second_device("cuda") as device:
        found = evaluate(advice.to(device), groups, [0, 3])
        assert share_on_device() > MOSTLY
        assert_close((found.advised, found.advice_free), (curves.advised, curves.advice_free))
        assert str(compare(groups, {"own": advice}, test=test, device="cuda")) == str(comparison)
        assert share_on_device() > MOSTLY


def test_the_batches_of_evaluate_follow_the_device(cuda, monkeypatch):
    tasks, sizes, module = SyntheticFamily("mean", 20_000).sample(60), [], estimator_for("mean")
    monkeypatch.setattr(module, "optimize", lambda moments, advice: sizes.append(len(advice.mean)) or advice)
    evaluate(tasks.truth, tasks, [5], estimator=module)
    evaluate(tasks.truth, tasks, [5], estimator=module, device="cuda", memory_mb=256)
    evaluate(tasks.truth, tasks, [5], estimator=module, device="cuda")
    assert sizes == [55, 5, 27, 27, 6, 60]


def test_groups_are_made_of_rows_on_a_gpu(cuda):
    rows, features, units = normal(4, 5, 3), normal(4, 2), torch.arange(4) // 2
    groups = Groups.from_list(list(rows.to(cuda)), features.to(cuda), units.to(cuda))
    assert_close((groups.mean, groups.features, groups.units), (rows.mean(1), features, units))
