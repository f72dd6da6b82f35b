"""No bound is claimed for rows that break its assumptions, and Gaussian rows pass in silence."""

import math

import pytest
import torch
from helpers import KINDS, eye, normal, seeded, standard, zeros
from scipy import signal

from torch_gaussadv import (
    Advice,
    Learner,
    ModelMismatchWarning,
    Outcome,
    TestAndOptimize,
    TestAndOptimizeMean,
    Violation,
)
from torch_gaussadv.diagnostics import check_assumptions
from torch_gaussadv.functional import bound_advice
from torch_gaussadv.learning import watch
from torch_gaussadv.modules import estimator_for
from torch_gaussadv.testers.assumptions import verdict


def serial(z, correlation, lag=1):
    feedback = [1, *[0] * (lag - 1), -correlation]
    return torch.from_numpy(signal.lfilter([math.sqrt(1 - correlation**2)], feedback, z.numpy(), axis=-2))


def student(z, dof=5):
    return z * ((dof - 2) / normal(len(z), dof, seed=1).square().sum(-1, keepdim=True)).sqrt()


DEPENDENT, HEAVY = Violation.DEPENDENT_ROWS, Violation.HEAVY_TAILS
FAULTS = {
    "lag one": (lambda z: serial(z, 0.2), DEPENDENT),
    "negative lag": (lambda z: serial(z, -0.2), DEPENDENT),
    "a season": (lambda z: serial(z, 0.3, 12), DEPENDENT),
    "drift": (lambda z: z + torch.linspace(0, 0.6, len(z))[:, None], DEPENDENT),
    "clusters": (
        lambda z: 0.95 * z + 0.3 * normal(len(z) // 20, z.shape[1], seed=1).repeat_interleave(20, 0),
        DEPENDENT,
    ),
    "sorted": (lambda z: z[z[:, 3].argsort()], DEPENDENT),
    "sliding windows": (lambda z: z.flatten().unfold(0, z.shape[1], 1)[: len(z)], DEPENDENT),
    "resampled": (lambda z: z[torch.randint(len(z), z.shape[:1], generator=seeded())], Violation.REPEATED_ROWS),
    "t rows": (student, HEAVY),
    "t rows at their own scale": (lambda z: student(z) * (5 / 3) ** 0.5, HEAVY),
    "outliers": (lambda z: z * (1 + 5 * (torch.arange(len(z)) % 97 == 40)[:, None]), HEAVY),
    "one wild cell": (lambda z: z + 300 * (z == z[77, 5]), HEAVY),
    "uniform": (lambda z: 12**0.5 * (torch.special.ndtr(z) - 0.5), Violation.NOT_GAUSSIAN),
}
WORDS = {
    DEPENDENT: "serial",
    HEAVY: "heavy tails",
    Violation.REPEATED_ROWS: "repeated",
    Violation.NOT_GAUSSIAN: "light",
}


def assert_void(estimate, cause):
    assert estimate.violation == cause and estimate.outcome != Outcome.ACCEPTED
    assert estimate.tv_bound == estimate.advice_tv_bound == 1 and estimate.l1_bound == math.inf
    assert estimate.mean.isfinite().all()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_named_once_and_voids_its_own_problem(fault, kind):
    spoil, cause = FAULTS[fault]
    dim = 60 if kind == "mean" else 10
    rows = torch.stack([normal(2000, dim, seed=9), spoil(normal(2000, dim))]).float()
    with pytest.warns(ModelMismatchWarning, match=rf"\(1,\).*{WORDS[cause]}") as caught:
        estimate = estimator_for(kind)(rows, standard(dim))
    assert len(caught) == 1 and estimate.tv_bound[0] < 0.2 and estimate.violation[0] == Violation.NONE
    assert_void(estimate[1], cause)
    assert bound_advice(rows, standard(dim), kind, validate=False).tv_bound[1] == 1


@pytest.mark.parametrize("kind", ["mean", "joint"])
@pytest.mark.parametrize("fault", ["lag one", "t rows", "outliers", "resampled"])
@pytest.mark.parametrize("chunk", [7, 10_000])
def test_a_learner_finds_it_however_the_rows_arrive(fault, kind, chunk, tmp_path):
    spoil, cause = FAULTS[fault]
    dim = 60 if kind == "mean" else 10
    learner = estimator_for(kind, epsilon=0.2).learner(standard(dim))
    with pytest.warns(ModelMismatchWarning) as caught:
        for i, rows in enumerate(spoil(normal(learner.n_most, dim)).split(chunk)):
            learner.feed(rows)
            if i == 3:
                learner.save(tmp_path / "run")
                learner = Learner.load(tmp_path / "run")
        estimate = learner.estimate()
    # In the first few rows, tails and the wrong covariance look alike.
    assert_void(estimate, estimate.violation if chunk < 8 and kind == "mean" else cause)
    assert len(caught) == 1


def test_a_learner_sees_drift_that_is_slower_than_its_window(monkeypatch):
    monkeypatch.setattr(watch, "_WINDOW_NUMBERS", 1)
    learner = TestAndOptimizeMean().learner(zeros(20) + 1)
    with pytest.warns(ModelMismatchWarning, match="drift"):
        for rows in FAULTS["drift"][0](normal(learner.n_most, 20)).split(40):
            learner.feed(rows)


@pytest.mark.parametrize("kind", KINDS)
def test_the_papers_method_is_checked_too(kind):
    with pytest.warns(ModelMismatchWarning, match="serial"):
        estimate = estimator_for(kind, method="paper", epsilon=0.5)(serial(normal(500_000, 2), 0.3) + 1, standard(2))
    assert_void(estimate, DEPENDENT)


@pytest.mark.parametrize("known", [None, 1.0, eye(200)])
@pytest.mark.parametrize("variance", [0.95, 1.05])
def test_a_slightly_wrong_variance_shows_in_many_rows(variance, known):
    with pytest.warns(ModelMismatchWarning, match="scale"):
        estimate = TestAndOptimizeMean(covariance=known)(normal(4000, 200) * variance**0.5, zeros(200))
    assert_void(estimate, Violation.WRONG_SCALE)


def test_correlated_columns_are_blamed_on_the_covariance():
    rows = normal(20, 400, 40) @ torch.linalg.cholesky(0.2 * eye(40) + 0.8).T
    assert (TestAndOptimizeMean(validate=False)(rows, zeros(40)).violation == Violation.WRONG_SHAPE).sum() >= 19


@pytest.mark.parametrize(("fault", "flag"), [("t rows", "heavy_tails"), ("drift", "serial_correlation")])
def test_a_fault_along_a_minor_direction(fault, flag):
    z, truth = normal(3000, 3), 0.01 * eye(3) + 0.99
    z[:, :1] = FAULTS[fault][0](z[:, :1] * (0.5 if fault == "drift" else 1))
    values, vectors = torch.linalg.eigh(truth)
    rows = z * values.sqrt() @ vectors.T
    assert getattr(check_assumptions(rows), flag)
    with pytest.warns(ModelMismatchWarning):
        assert_void(TestAndOptimize()(rows, Advice(zeros(3), truth)), FAULTS[fault][1])


@pytest.mark.parametrize("kind", ["mean", "joint"])
@pytest.mark.parametrize(("n", "dim", "step"), [(12, 2, 0), (100, 5, 0), (1500, 20, 0), (2000, 1, 0.1), (2000, 2, 0.1)])
def test_gaussian_rows_pass_even_when_they_are_rounded(kind, n, dim, step):
    rows = normal(1_000_000 // (n * dim), n, dim) + 1000
    rows = (rows / step).round() * step if step else rows
    estimate = estimator_for(kind)(rows.float(), Advice(zeros(dim) + 1000, eye(dim)))
    assert not estimate.violation.any() and (estimate.tv_bound < 1).any()


@pytest.mark.parametrize("dim", [6, 20])
def test_rows_that_barely_outnumber_the_columns_get_no_bound_near_1_and_no_alarm(dim):
    estimate = TestAndOptimize()(normal(300, dim + 2, dim).float(), standard(dim))
    assert not estimate.violation.any()
    for bound in (estimate.tv_bound, estimate.advice_tv_bound):
        assert ((bound == 1) | (bound <= 0.9)).all()


def test_nothing_is_checked_where_the_bound_is_1_anyway(monkeypatch):
    monkeypatch.setattr(verdict, "_judge", lambda *_: pytest.fail("a check ran"))
    for kind, n, dim in (("joint", 20, 30), ("covariance", 34, 30), ("mean", 10, 20_000)):
        assert (
            estimator_for(kind)(normal(n, dim).float() ** 3, standard(dim) if dim < 100 else zeros(dim)).tv_bound == 1
        )
