"""Each algorithm of the paper on drawn samples, and each mend."""

import itertools
import math

import pytest
import torch
from helpers import (
    assert_mean_near,
    assert_rate_at_most,
    eye,
    normal,
    random_covariance,
    row_source,
    seeded,
    standard,
    zeros,
)
from scipy import stats
from torch.testing import assert_close

from torch_gaussadv import (
    Moments,
    Outcome,
    SampleCountError,
    TestAndOptimize,
    TestAndOptimizeCovariance,
    TestAndOptimizeMean,
    advice_free_samples,
    lower_bounds,
    paper,
)
from torch_gaussadv.functional import kl_divergence, total_variation
from torch_gaussadv.paper import L1Status, Verdict


@pytest.mark.parametrize("dim", [1, 40])
def test_the_mean_tester(dim):
    n, rounds = paper.mean_tester_size(dim, 1.0, 2.0, 0.01)
    noise, direction = normal(2000 if dim == 1 else 200, n * rounds, dim), 1 / math.sqrt(dim)
    assert_rate_at_most(paper.tolerant_igmt(noise + direction, 1.0, 2.0, 0.01) != Verdict.ACCEPT, 0.01)
    assert_rate_at_most(paper.tolerant_igmt(noise + 2 * direction, 1.0, 2.0, 0.01) != Verdict.REJECT, 0.01)
    assert (paper.tolerant_igmt(noise[:, 1:], 1.0, 2.0, 0.01) == Verdict.TOO_FEW_SAMPLES).all()


def test_the_printed_rounds_are_too_few_for_small_blocks():
    n, rounds = paper.mean_tester_size(1, 0.1, 0.2, 0.01)
    error = stats.ncx2.cdf(1 + n * 0.025, 1, n * 0.04)
    assert stats.binom.sf(4, 9, error) > 0.01 >= stats.binom.sf(rounds // 2, rounds, error)


def test_tn_is_the_sum_over_pairs_and_is_unbiased():
    rows, covariance = normal(7, 3), random_covariance(3)
    pairs = [(x @ y) ** 2 - x @ x - y @ y + 3 for x, y in itertools.combinations(rows, 2)]
    assert_close(paper.statistic_tn(rows), torch.stack(pairs).mean())
    assert_mean_near(
        paper.statistic_tn(row_source(zeros(20_000, 3), covariance)(20)), (covariance - eye(3)).square().sum()
    )


def test_the_covariance_tester_splits_at_half_the_sum_of_squares():
    n, rounds = paper.covariance_tester_size(2, 1.0, 2.0, 0.1)
    noise = normal(30, n * rounds, 2)
    # 1.4² lies between a quarter and a half of 1² + 2².
    for distance, verdict in ((1.0, Verdict.ACCEPT), (1.4, Verdict.ACCEPT), (2.0, Verdict.REJECT)):
        assert_rate_at_most(
            paper.tolerant_zmgct(noise * torch.tensor([1 + distance, 1]).sqrt(), 1.0, 2.0, 0.1) != verdict, 0.1
        )
    assert (paper.tolerant_zmgct(noise[:, 1:], 1.0, 2.0, 0.1) == Verdict.TOO_FEW_SAMPLES).all()


def test_approx_l1_keeps_its_lemma_on_every_branch():
    search = (0.1, 3, 0.25, 4.0)
    means = torch.stack([zeros(8), torch.tensor([1.0, 0, 0, 0.5, 0, 0, 0, -0.7]), zeros(8) + 9]).expand(60, 3, 8)
    rows = row_source(means)(paper.approx_l1_samples(8, *search))
    status, bound, _ = paper.approx_l1(rows, 1.0, *search)
    norm = means.abs().sum(-1)
    kept = (norm <= bound) & ((bound <= 2 * 3**0.5 * (3 * 0.25 + 2 * norm)) | (status == L1Status.FAIL))
    assert_rate_at_most(~kept | (status != torch.tensor(list(L1Status))), 0.1)
    with pytest.raises(SampleCountError, match=f"{rows.shape[-2]:,}"):
        paper.approx_l1(rows[..., 1:, :], 1.0, *search)


def test_vectorized_approx_l1_keeps_its_lemma_on_every_branch():
    search = (0.1, 3, 1.0, 8.0)
    truths = torch.stack([eye(3), eye(3) + 0.98, 20 * eye(3)])
    rows = row_source(zeros(8, 3, 3), truths)(paper.vectorized_approx_l1_samples(3, *search))
    status, bound, _ = paper.vectorized_approx_l1(rows, 2.0, *search)
    norm = (truths - eye(3)).abs().sum((1, 2))
    assert_rate_at_most((norm > bound) | (status != torch.tensor(list(L1Status))), 0.1)
    # The printed weight √k would put λ below the norm of this constant block.
    assert (bound[:, 1] / math.sqrt(3) < norm[1]).all() and (bound[:, 1] <= 6 * (1 + 2 * norm[1])).all()


@pytest.mark.parametrize(("dim", "size"), [(2, 2), (7, 2), (12, 5), (9, 9)])
def test_partitioning_schemes(dim, size):
    assert paper.contiguous_partitioning(dim, size).parameters() == (1, dim, size, 1, 1)
    scheme = paper.random_partitioning(dim, size)
    blocks = [set(block) for block in scheme.blocks.tolist()]
    cover = [sum({i, j} <= block for block in blocks) for i in range(dim) for j in range(dim)]
    assert scheme.parameters() == (2, dim, size, min(cover), max(cover))
    assert scheme.satisfies(2, dim, size, 1, 30 * (dim - 1) * math.log(dim) / (size - 1))
    assert len(blocks) <= dim * (dim - 1) / 2 and (size < dim or len(blocks) == 1)


def test_bad_partitionings():
    assert not paper.Partitioning(torch.tensor([[0, 1], [1, 2]]), 3, 2).satisfies(2, 3, 2, 1, 9)
    with pytest.raises(ValueError, match="between 2 and"):
        paper.random_partitioning(5, 1)
    with pytest.raises(ValueError, match="distinct"):
        paper.Partitioning(torch.tensor([[0, 0]]), 3, 1).parameters()


@pytest.mark.parametrize("n", [20, 400])
def test_preconditioning_brackets_the_truth(n):
    rows = normal(200, n, 20) * 0.5**0.5
    floor, ceiling = paper.precondition(rows, 0.05)
    assert_rate_at_most((floor > 0.5) | (ceiling < 0.5), 0.05)
    assert n == 20 or (floor.min() > 0.1 and ceiling.max() < 1)


def test_reduction_to_a_subspace():
    basis = torch.linalg.qr(normal(5, 3)).Q
    rank, projector = paper.reduce_to_subspace(normal(6, 3, seed=1) @ basis.T)
    assert rank == 3
    assert_close(projector, basis @ basis.T)


def test_the_lasso_and_sdp_lemmas():
    mean = lower_bounds.sign_codes(500, 100, 2.0, 0.3, generator=seeded())
    moments = Moments.simulate(math.ceil(paper.lasso_samples(2.0, 100, 0.3, 0.05)), mean, generator=seeded(1))
    assert_rate_at_most(total_variation((paper.optimize_mean(moments.mean, 2.0), None), (mean, None)).value > 0.3, 0.05)
    truth = lower_bounds.block_rotations(100, 10, 3.0, generator=seeded())
    n = math.ceil(paper.sdp_samples(3.0, 1.0, 1.3, 10, 0.3, 0.05))
    fit = paper.optimize_covariance(Moments.simulate(n, zeros(10), truth, generator=seeded(1)).covariance, 3.0, 1.0)
    assert_rate_at_most(kl_divergence((zeros(10), fit), (zeros(10), truth)) > 0.3**2, 0.05)


def test_every_branch_of_the_mean_algorithm():
    means = zeros(4, 64)
    means[1, 0], means[2], means[3] = 0.3, 0.3, 50
    means, generator = means.expand(30, 4, 64) + 7, seeded()
    module = TestAndOptimizeMean(method="paper", epsilon=0.5, block_size=4, alpha=0.02)
    estimate = module.learn(lambda n: Moments.simulate(n, means, generator=generator), zeros(64) + 7)
    expected = torch.tensor([Outcome.ACCEPTED, Outcome.REFINED, Outcome.DISCARDED, Outcome.DISCARDED])
    assert_rate_at_most((estimate.outcome != expected) | (total_variation(estimate, (means, None)).value > 0.5), 0.05)
    assert (
        (estimate.mean[:, 0] == 7).all()
        and estimate.l1_bound[:, 3].isinf().all()
        and estimate.l1_bound[:, 2].isfinite().all()
    )


def test_the_mean_algorithm_on_rows_and_its_refusals():
    module, count = (
        TestAndOptimizeMean(method="paper", epsilon=0.5, eta=0.1),
        paper.mean_samples(6, 0.5, 0.05, paper.Settings(0.1)),
    )
    rows = normal(count.most, 6) + 1
    estimate = module(rows, zeros(6))
    assert_close(estimate.mean, rows[count.testing : estimate.n_samples].mean(0))
    for short in (rows[:10], rows[: count.testing + 1]):
        with pytest.raises(SampleCountError, match=f"{count.most:,}") as refusal:
            module(short, zeros(6))
        assert refusal.value.needed == count.most
    with pytest.raises(SampleCountError, match=f"{count.most:,}.*max_samples"):
        module.learn(lambda n: pytest.fail("drew samples"), zeros(6), max_samples=count.most - 1)
    with pytest.raises(ValueError, match="eta"):
        TestAndOptimizeMean(method="paper", eta=0.5)


def test_the_printed_constants_reach_the_lasso_with_a_smaller_eta():
    def outcomes(means, **options):
        generator, module = seeded(), TestAndOptimizeMean(method="paper", **options)
        return module.learn(lambda n: Moments.simulate(n, means, generator=generator), zeros(4096)).outcome.tolist()

    means = zeros(3, 4096)
    means[1, -1] = means[2, 0] = 0.04
    assert outcomes(means, eta=0.2) == [Outcome.ACCEPTED, Outcome.REFINED, Outcome.DISCARDED]
    assert Outcome.REFINED not in outcomes(torch.linspace(0, 0.2, 21).double()[:, None] * means[1].sign())


def test_it_is_our_two_corrections_together_that_put_the_sdp_out_of_reach():
    def least_lambda(dim, **settings):
        """Over εd, from a run on exact advice, where every block accepts the first level."""
        search = paper.Settings(**settings).for_covariance(dim, 0.5)
        rows = normal(paper.vectorized_approx_l1_samples(dim, 0.5, *search), dim)
        return float(paper.vectorized_approx_l1(rows, 0.5, 0.5, *search).bound) / (0.5 * dim)

    assert least_lambda(5) == pytest.approx(2) and least_lambda(4, eta=0.75) > 2
    # With the printed α, and still our weight.
    assert least_lambda(5, alpha=0.5 / 5**0.5) == pytest.approx(2 / 5**0.5)


def test_the_printed_constants_cost_58_times_the_advice_free_count():
    assert round(paper.mean_samples(500, 0.1, 0.05).testing / advice_free_samples("mean", 500)) == 58
    assert paper.Settings(0.5).for_covariance(100, 0.1)[:2] == (10, pytest.approx(0.01))


@pytest.mark.parametrize(
    ("variances", "options", "outcome"),
    [
        ((1.0, 1.0), {"alpha": 0.25}, Outcome.ACCEPTED),
        ((0.9, 1.0, 1.0), {"block_size": 2, "alpha": 0.12}, Outcome.REFINED),
        ((0.3, 2.0), {}, Outcome.DISCARDED),
        ((50.0, 1.0), {}, Outcome.DISCARDED),
    ],
)
def test_every_branch_of_the_covariance_algorithm(variances, options, outcome):
    dim = len(variances)
    scale, mean = torch.arange(1.0, dim + 1).double(), zeros(dim) + 5
    truth = torch.diag(torch.tensor(variances) * scale)
    estimate = TestAndOptimizeCovariance(method="paper", epsilon=0.5, **options).learn(
        row_source(mean, truth), torch.diag(scale)
    )
    assert estimate.outcome == outcome and estimate.l1_bound.isinf() == (variances[0] == 50)
    assert total_variation(estimate, (mean, truth)).value <= estimate.tv_bound == 0.5
    assert estimate.n_samples <= paper.covariance_samples(dim, 0.5, 0.05, paper.Settings(**options)).most
    if outcome == Outcome.REFINED:
        assert estimate.covariance[0, 0] < 0.95


def test_the_covariance_algorithm_on_a_singular_truth_and_its_refusals():
    draw, direction = row_source(zeros(1)), torch.tensor([0.6, 0.8]).double()
    estimate = TestAndOptimize(method="paper", epsilon=0.5).learn(lambda n: draw(n) * direction + 1, standard(2))
    assert estimate.rank == 1 and estimate.tv_bound == 1
    assert_close(estimate.subspace()[:, 0].abs(), direction)
    assert_close(estimate.covariance, direction.outer(direction), atol=0.3, rtol=0)
    with pytest.raises(SampleCountError, match="needs"):
        TestAndOptimizeCovariance(method="paper")(normal(100, 3), eye(3))
    with pytest.raises(ValueError, match="rows themselves"):
        TestAndOptimizeCovariance(method="paper").learn(lambda n: Moments.simulate(n, *standard(2)), eye(2))


def test_lower_bound_rates_take_the_minimum():
    unit = 1 / (0.01 * math.log(10))
    assert lower_bounds.mean_lower_bound(100, 0.5) == pytest.approx(25 * unit)
    assert (
        lower_bounds.mean_lower_bound(100, 50)
        == lower_bounds.covariance_lower_bound(10, 50)
        == pytest.approx(100 * unit)
    )


def test_hard_instances_are_near_the_advice_and_apart_from_each_other():
    means = lower_bounds.sign_codes(20, 500, 2.0, generator=seeded())
    assert_close(means.abs().sum(-1), zeros(20) + 2)
    assert torch.pdist(means).min() >= 0.1 and torch.pdist(means).max() <= 0.2
    covariances = lower_bounds.block_rotations(20, 40, 0.9, generator=seeded())
    assert ((covariances - eye(40)).abs().sum((1, 2)) <= 0.9).all() and (covariances[:, :20, 20:] == 0).all()
    step = 0.9 / 40 * math.sqrt(10 / 20)
    assert_close(torch.linalg.eigvalsh(covariances[0]), 1 + step * (torch.arange(40) >= 36).double())
    assert torch.pdist(covariances.flatten(1)).min() ** 2 >= 9 * step**2 * 40 / 400
