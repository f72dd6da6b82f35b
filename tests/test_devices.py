"""The main paths on a simulated second device."""

import math

import pytest
import torch
from devices import second_device
from helpers import KINDS, METHODS, calibration_for, eye, normal, problem, seeded, small_groups, standard, zeros
from torch.testing import assert_close
from torch.utils import _pytree as pytree

from torch_gaussadv import (
    Advice,
    ClassScorer,
    FewShotClassifier,
    Learner,
    LowRank,
    ModelMismatchWarning,
    Moments,
    Scorer,
    TestAndOptimizeMean,
    Trust,
    TrustedAdvice,
)
from torch_gaussadv.data.groups import repeated_episodes
from torch_gaussadv.diagnostics import check_assumptions
from torch_gaussadv.functional import bound_advice, kl_divergence, project_covariance, project_l1_ball, total_variation
from torch_gaussadv.lower_bounds import block_rotations, sign_codes
from torch_gaussadv.modules import estimator_for
from torch_gaussadv.predictors import MLPPredictor
from torch_gaussadv.training import SyntheticFamily, evaluate
from torch_gaussadv.training.fitting.losses import LOSSES
from torch_gaussadv.training.tasks.corruption import CORRUPTIONS, corrupt


@pytest.fixture
def device():
    with second_device() as device:
        yield device


def on(device, *tensors):
    return [x.float().to(device) for x in tensors]


def assert_on(device, tree):
    leaves = [x for x in pytree.tree_leaves(tree) if isinstance(x, torch.Tensor)]
    assert leaves and all(x.device == device for x in leaves)


def test_the_simulation_fails_where_a_real_device_would(device):
    (x,) = on(device, normal(3, 3))
    for mistake in (lambda: x + torch.ones(3), x.double, lambda: torch.linalg.eigh(x), lambda: eye(3)[x[0] > 0]):
        with pytest.raises(AssertionError):
            mistake()
    with pytest.raises(AssertionError):
        torch.randn(2, device=device, generator=seeded())
    assert (x + torch.tensor(1.0)).device == device and x.cpu().device.type == "cpu"


def test_the_simulation_lacks_the_kernels_that_the_installed_or_the_oldest_torch_does(device):
    (x,) = on(device, eye(3))
    for function in (torch.special.ndtri, torch.linalg.matrix_exp, torch.linalg.cholesky, torch.cholesky_inverse):
        with pytest.raises(AssertionError, match="no kernel"):
            function(x)


@pytest.mark.parametrize("n", [3, 400])
@pytest.mark.parametrize(("kind", "method"), METHODS)
def test_the_modules_follow_the_samples(kind, method, n, device):
    rows, advice = problem(2, n=n, dim=6)
    module = estimator_for(kind, method=method)
    trust = Trust(torch.tensor([3.0, 4.0]).double(), 20.0)
    estimate = module(*on(device, rows), advice, trust=trust)
    assert_on(
        device, [estimate, estimate.covariance, estimate.subspace(), bound_advice(*on(device, rows), advice, kind)]
    )
    assert_close(estimate.mean.cpu(), module(rows, advice, trust=trust).mean.float(), atol=1e-2, rtol=1e-2)


@pytest.mark.parametrize("kind", ["mean", "joint"])
@pytest.mark.parametrize("uncertainty", [normal(6).exp(), LowRank(1e9 * normal(6, 1), zeros(6))])
def test_an_uncertainty_follows_the_samples(kind, uncertainty, device):
    rows, advice = problem(2, n=3, dim=6)
    module, advice = estimator_for(kind), TrustedAdvice(*advice, uncertainty=uncertainty)
    mean = module(*on(device, rows), advice).mean
    assert_on(device, mean)
    assert_close(mean.cpu(), module(rows, advice).mean.float(), atol=1e-2, rtol=1e-2)


@pytest.mark.parametrize("known", [None, 1.0, torch.ones(60).double(), eye(60), eye(60).repeat(2, 1, 1)])
def test_the_checks_follow_the_samples(known, device):
    (rows,) = on(device, normal(2, 200, 60).repeat(1, 2, 1))
    with pytest.warns(ModelMismatchWarning, match="repeated"):
        assert_on(device, TestAndOptimizeMean(covariance=known)(rows, zeros(60)))
    assert_on(device, check_assumptions(rows).ok)


@pytest.mark.parametrize("kind", KINDS)
def test_learning_follows_the_samples(kind, device, tmp_path):
    dim = 100 if kind == "mean" else 16
    learner = estimator_for(kind, epsilon=0.3).learner(Advice(torch.stack([zeros(dim), normal(dim)]), eye(dim)))
    learner.feed(*on(device, normal(2, 150, dim)))
    assert_on(device, [learner.estimate(), learner.stopped])
    learner.save(tmp_path / "run")
    learner = Learner.load(tmp_path / "run", device)
    learner.feed(normal(2, learner.n_most, dim, seed=1))
    assert_on(device, learner.estimate())


@pytest.mark.parametrize("kind", KINDS)
def test_the_papers_method_follows_the_samples(kind, device):
    (rows,) = on(device, normal(500_000, 2) + 1)
    assert_on(device, estimator_for(kind, method="paper", epsilon=0.5)(rows, standard(2)))


def test_functions_follow_their_first_argument(device):
    rows, advice = problem(2)
    moved = advice.to(device)
    target = on(device, normal(3, 5).T @ normal(3, 5) / 3)[0]
    results = [
        moved,
        kl_divergence(moved, advice),
        kl_divergence(Advice(moved.mean, advice.covariance), Advice(advice.mean)),
        total_variation(moved, standard(4)),
        total_variation(moved, standard(4), generator=seeded()),
        project_l1_ball(moved.mean, torch.ones(2).double()),
        project_covariance(target, 6.0, 0.6),
        Moments.from_samples(rows).to(device),
        Moments.from_samples(*on(device, rows), counts=torch.tensor([3, 9])) + Moments.from_samples(rows),
        Moments.simulate(9, moved.mean, advice.covariance, generator=seeded()),
        sign_codes(2, 10, 1.0, generator=torch.Generator(device)),
        block_rotations(2, 10, 1.0, generator=torch.Generator(device)),
    ]
    assert_on(device, results)


@pytest.mark.parametrize("head", [None, "diagonal", "low_rank", "full"])
@pytest.mark.parametrize("tasks_there", [False, True])
def test_predictors_keep_their_device(head, tasks_there, device):
    tasks = SyntheticFamily("joint", 5).sample(9)
    predictor = MLPPredictor(6, 5, covariance=head)
    if not tasks_there:
        predictor.to(device)
    given = tasks.to(device) if tasks_there else tasks
    predictor.fit_scaling(given.features, given.mean, given.covariance)
    assert_on(predictor.centre.device, predictor(given.features))


@pytest.mark.parametrize("kind", KINDS)
def test_tasks_corruptions_and_losses_follow_the_tasks(kind, device):
    tasks = SyntheticFamily(kind, 5).sample(4).to(device)
    episodes = repeated_episodes(tasks, 4, [6], seeded())
    for way in CORRUPTIONS:
        advice = corrupt(tasks, way, 0.3)
        assert_on(device, [advice, *(loss(advice, episodes) for loss in LOSSES.values())])
    assert evaluate(advice, tasks, [4, 40]).advised.isfinite().all()


def test_groups_are_evaluated_on_the_advices_device(device):
    groups = small_groups(6)
    assert evaluate(Advice(groups.mean, groups.covariance).to(device), groups, [4]).advised.isfinite().all()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("form", ["matrix", "wide", "low rank", "calibrated"])
def test_few_real_rows_follow_the_samples(kind, form):
    dim = 6 if form in ("matrix", "calibrated") else 64
    rows, advice = problem(2, n=8, dim=dim)
    if form == "low rank":
        advice = Advice(advice.mean, LowRank(normal(dim, 2), zeros(dim) + 1))
    advice = calibration_for()(advice) if form == "calibrated" else advice
    with second_device() as device:
        gaps = rows.masked_fill(rows > 1.5, math.nan)
        module = estimator_for(kind, allow_missing=True, robust=True)
        estimate = module(*on(device, gaps), advice, weights=torch.arange(8.0).double() / 4)
        assert_on(
            device,
            [estimate, estimate.interval(), estimate.p_value(gaps), estimate.log_prob(gaps), estimate.fill(gaps)],
        )
        assert_on(device, Scorer(estimate, allow_missing=True)(gaps))


@pytest.mark.parametrize("calibrated", [False, True])
def test_the_classifier_follows_the_rows(calibrated, device):
    rows, labels, advice = normal(2, 9, 6), torch.arange(9) % 3, Advice(normal(3, 6, seed=1), eye(6))
    advice = calibration_for()(advice) if calibrated else advice
    classes = FewShotClassifier().fit(*on(device, rows), labels, advice)
    assert_on(device, [classes, classes.p_value(rows), ClassScorer(classes, priors=[1, 2, 3])(rows)])
    assert_close(
        classes.logits(rows).cpu().double(), FewShotClassifier()(rows, labels, rows, advice), atol=1e-2, rtol=1e-2
    )
