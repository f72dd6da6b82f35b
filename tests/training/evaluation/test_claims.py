"""What is claimed, and what is not."""

import functools
import math

import pytest
import torch
from helpers import eye, normal, seeded, standard, zeros
from scipy import stats

from torch_gaussadv import Advice, Moments, TestAndOptimize, plan
from torch_gaussadv.analysis.assessment import gain_or_reason, more_samples
from torch_gaussadv.training import Groups, evaluate
from torch_gaussadv.training.evaluation.conclusions import caveats, describe_saving, remarks
from torch_gaussadv.training.evaluation.evaluator import Errors, Evaluator
from torch_gaussadv.training.evaluation.savings import POOLED, Savings, Target
from torch_gaussadv.training.evaluation.sweep_conclusions import best_and_worst, describe_sweeps

ROWS = normal(16, 20, 3)


def with_column(column):
    return torch.cat([ROWS, column[..., None]], -1)


def fitness(rows, n=10):
    evaluator = Evaluator(Groups.from_list(list(rows)), torch.ones(len(rows), dtype=torch.bool), [n])
    return evaluator.advice_free()[1][0]


@pytest.mark.parametrize(
    ("rows", "n", "reason"),
    [
        (with_column(zeros(16, 20) + 0.1), 10, "column 3 often does not vary"),
        (with_column((normal(16, 20, seed=1) - 1.5).relu()), 10, "column 3 often does not vary"),
        (with_column(ROWS[..., 0] - 2 * ROWS[..., 1]), 10, "column 3 follows from the other"),
        (with_column(3 * ROWS[..., 0]).round(decimals=2), 10, "column 3 follows from the other"),
        (with_column((4 * normal(16, 20, seed=1)).exp()), 10, "absurdly badly: column 3 has heavy tails"),
        ((2 * ROWS).exp(), 10, "has heavy tails"),
        (ROWS, 3, "absurdly badly: 3 rows are too few"),
        (ROWS, 2, "fewer than 3 rows"),
    ],
)
def test_a_singular_or_absurd_baseline_is_named(rows, n, reason):
    assert reason in fitness(rows, n).reason


@pytest.mark.parametrize(
    "rows", [ROWS * 1e-6 + 1, (3 * ROWS).round(), with_column(ROWS[..., 0] + normal(16, 20, seed=1) / 100)]
)
def test_a_sound_baseline_is_compared_with(rows):
    found = fitness(rows)
    assert found.reason is None and not found.wild.any()


def test_a_few_wild_groups_do_not_decide():
    rows = ROWS.clone()
    rows[0, 0, 0], rows[1, :, 1] = 1e6, 0.5
    curves = evaluate(Advice(zeros(3), eye(3)), Groups.from_list(list(rows)), [0, 2, 10])
    assert curves.fitness_at(10).wild.nonzero().flatten().tolist() == [0, 1] and curves.singular[-1]
    constant, outlier = curves.fitness_at(10).cause.split("; ")
    assert constant.startswith("column 1 often does not vary") and outlier.startswith("column 0 has heavy tails")
    kept = curves.without_wild(10)
    assert kept.error()[0].value == pytest.approx(3 * stats.norm.entropy(), abs=0.3) and not kept.singular[-1]
    assert curves.samples_to_match(10).value == 0 and str(curves.samples_to_match(2)) == "cannot be compared"


@pytest.mark.parametrize(("n_units", "reference"), [(1, 5), (2, 10), (6, 5)])
def test_sources_that_differ_by_noise_alone_are_rarely_told_apart(n_units, reference):
    trials, sizes = 60, [0, 2, 5, 10]
    free = (10 / (1 + torch.tensor(sizes).double())).expand(3 * n_units, -1)
    units = torch.arange(n_units).repeat(3)
    claims = torch.zeros(2)
    for noises in normal(trials, 2, n_units, 1):
        advised = {name: Errors(free + x[units] / 3, free) for name, x in zip(("own", POOLED), noises, strict=True)}
        savings, target = Savings(sizes, units, advised, Errors(free, free)), Target("likelihood", reference)
        found = savings.summary("own", target)
        claims += torch.tensor([found["verdict"] != "no clear difference", bool(found["ahead_of"])])
    assert claims.max() <= (stats.binom.isf(0.001, trials, 0.05) if n_units > 1 else 0)


def test_sentences_claim_only_what_the_interval_shows():
    assert (
        describe_saving([0, 0, 11], 10) == describe_saving([None, 9, None], 10) == "no clear difference from no advice"
    )
    assumed = ", given the other groups' rows"
    assert describe_saving([0, 0, 2], 10) == "100% saved (at least 80%)" + assumed
    assert describe_saving([0, 0, 0], 10) == "100% saved" + assumed
    assert describe_saving([0.01, 0, 2], 10) == "99% saved (at least 80%)"
    assert describe_saving([12, 11, None], 10) == "none saved, 20% more"
    point = {
        "sweep": "dense",
        "level": 1,
        "l2_error": [1],
        "needed": [70, 50, 95],
        "advice_free_needed": [100, 90, 110],
    }
    assert describe_sweeps([point])[1:] == ["Dense errors: no level clearly pays."]
    assert best_and_worst([point], "needed") == "None of the advice clearly saves samples, and none clearly does harm"
    clear = [point | {"needed": [40, 30, 50]}, point | {"sweep": "sparse", "needed": [125, 115, 135]}]
    assert best_and_worst([point, *clear], "needed") == (
        "The best advice saves 60% of the samples, and the worst costs 25% more"
    )
    assert describe_sweeps([point, clear[1]])[1:] == ["Dense errors, sparse errors: no level clearly pays."]


def test_the_gain_of_one_group_is_clear_only_where_the_advice_is_good():
    rows, exact = normal(40, 12), Advice(zeros(12), eye(12))
    gain = gain_or_reason(TestAndOptimize(), rows, exact)
    # Without advice, 32 rows lose about d / 2n nats on the mean, and as much again on the variances.
    assert gain.error < gain.value < 4 * 12 / 32
    useless = gain_or_reason(
        TestAndOptimize(), rows, Advice(normal(12, seed=1) * 50, normal(12, seed=2).mul(3).exp().diag())
    )
    assert useless.value < useless.error
    padded = torch.cat([rows, zeros(3, 12) + 99])
    assert gain_or_reason(TestAndOptimize(), padded, exact, (torch.arange(43) < 40).double()) == gain
    robust = gain_or_reason(TestAndOptimize(robust=True), torch.cat([rows, 1e4 * normal(4, 12, seed=3)]), exact)
    assert abs(robust.value - gain.value) < gain.error
    for column in (zeros(40), rows[:, 1], zeros(40) + math.nan):
        spoiled = torch.cat([column[:, None], rows[:, 1:]], -1)
        assert isinstance(gain_or_reason(TestAndOptimize(allow_missing=True), spoiled, exact), str)


def test_the_rows_to_a_certificate_agree_with_the_plan_and_with_learn():
    module, advice, generator = TestAndOptimize(epsilon=0.2), standard(24), seeded()
    expected = plan("joint", 24, epsilon=0.2)
    estimate = module(Moments.simulate(300, *advice, generator=generator), advice)
    likely, free = (300 + more for more in more_samples(module, advice, estimate))

    def learn(mean, covariance):
        draw = functools.partial(Moments.simulate, mean=mean, covariance=covariance, generator=generator)
        return float(module.learn(draw, advice).n_samples.double().mean())

    assert likely == pytest.approx(learn(estimate.mean.expand(8, -1), estimate.covariance), rel=0.3)
    assert expected.advice_free == free < learn(normal(24), normal(24, 48).cov()) == expected.default_most < 1.03 * free


def test_a_report_says_what_small_groups_and_open_intervals_mean():
    figures = {"rows_needed": [2, 1, None]}
    results = {"sizes": [0, 1, 3], "test_units": 20, "sources": [{"scores": {"mean": figures}}]}
    beyond, small = caveats(results)
    assert "more than 3 rows" in beyond and "error look larger" in small
    figures["rows_needed"][2] = 9
    assert caveats(results | {"sizes": [0, 10, 20]}) == []


@pytest.mark.parametrize(("poor_error", "is_claimed"), [([0.7, 0.5, 0.9], False), ([2, 1.5, 2.5], True)])
def test_where_advice_stops_paying_is_only_said_between_errors_that_clearly_differ(poor_error, is_claimed):
    def source(name, error, needed, ahead_of):
        return {
            "name": name,
            "advice_error": error,
            "scores": {"mean": {"rows_needed": [needed], "ahead_of": ahead_of}},
        }

    sources = [source("good", [0.6, 0.4, 0.8], 3, ["poor", POOLED]), source("poor", poor_error, 9, [])]
    results = {"sizes": [0, 20], "sources": [*sources, source(POOLED, [3, 2, 4], 9, [])]}
    assert any("stops paying" in line for line in remarks(results, "mean")) == is_claimed


def test_a_group_of_zeros_does_not_decide_the_error_of_the_means():
    rows = ROWS.abs()
    rows[3, :, 0] = 0
    advice = Advice(zeros(3) + math.sqrt(2 / math.pi), eye(3))
    error = evaluate(advice, Groups.from_list(list(rows)), [0, 10], score="mean").error()[0].value
    # The advice is exact in 47 of the 48 cells. In the other it is off by a half-normal's mean.
    assert error == pytest.approx(2 / (math.pi - 2) / 48, abs=0.03)
