"""The parts of the table's mixed model, against dense algebra, SciPy and finite differences."""

import numpy as np
import pytest
import torch
from helpers import normal, seeded
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats
from torch.testing import assert_close

from torch_gaussadv.data.draws import Draws
from torch_gaussadv.data.groups import Groups
from torch_gaussadv.effects.shrinkage import fit_weights, log_evidence, shrink
from torch_gaussadv.effects.table.cells import GroupedRows
from torch_gaussadv.effects.table.design import Design
from torch_gaussadv.effects.table.fit import fit_means
from torch_gaussadv.effects.table.likelihood import Likelihood
from torch_gaussadv.effects.table.link import Link
from torch_gaussadv.effects.table.noise import Noise, fit_noise
from torch_gaussadv.effects.table.prior import fit_prior
from torch_gaussadv.effects.table.solver import solve


def link(low, high, dim=1):
    return Link(*torch.tensor([low, high], dtype=torch.float64).view(2, 1, 1).expand(2, dim, 1))


def labels(count, *sizes, seed=0):
    generator = seeded(seed)
    return {name: torch.randint(size, (count,), generator=generator) for name, size in zip("abc", sizes, strict=False)}


def in_groups(rows):
    """From (G, n, d)."""
    return GroupedRows.of(rows.flatten(0, 1), None, torch.arange(len(rows)).repeat_interleave(rows.shape[1]), len(rows))


def test_the_mixtures_posterior_is_that_by_integration():
    variances, weights = torch.tensor([[0.1, 1, 30], [0.5, 0.4, 0.1]], dtype=torch.float64)
    found = shrink(torch.tensor(2.5), variances, torch.tensor(0.7), weights.log())
    grid = np.linspace(-15, 15, 6001)
    density = stats.norm.pdf(grid[:, None], 0, variances.sqrt()) @ weights.numpy() * stats.norm.pdf(2.5, grid, 0.7**0.5)
    mean = np.average(grid, weights=density)
    assert [found.effect, found.variance] == pytest.approx([mean, np.average((grid - mean) ** 2, weights=density)])


def test_em_finds_the_share_of_large_effects():
    variances = torch.tensor([0, 100], dtype=torch.float64)
    gaps = normal(4000, 1) * (1 + 100.0 * (torch.arange(4000) < 800)).sqrt()[:, None]
    weights = fit_weights(log_evidence(gaps, variances, torch.tensor(1.0)), torch.tensor([0.5, 0.5]).double())
    assert weights[1] == pytest.approx(0.2, abs=3 * (0.16 / 4000) ** 0.5)


def test_the_labels_show_which_terms_there_are():
    index = torch.arange(24)
    crossed = Design.of({"a": index % 2, "b": index // 2 % 3, "c": index // 6})
    assert [x.name for x in crossed.terms] == ["b × c", "a × c", "a × b", "c", "b", "a"]
    nested = Design.of({"a": index // 12, "b": index // 3, "c": index, "one": 0 * index}, ("unit", index // 12))
    assert [x.name for x in nested.terms] == ["b", "a"] and [int(x.sum()) for x in nested.folds] == [12, 12]


@given(st.lists(st.integers(2, 4), max_size=3), st.integers(0, 100))
def test_the_solver_agrees_with_the_dense_posterior(sizes, seed):
    terms = Design.of(labels(30, *sizes, seed=seed)).terms
    response, covariates, weights = normal(2, 30, seed=seed), normal(2, 30, 2, seed=1), normal(2, 30, seed=2).relu()
    variances = normal(2, len(terms) + 2, seed=3).exp()
    found = solve(terms, response, weights, covariates, variances)
    hot = [torch.nn.functional.one_hot(term.levels).double().expand(2, -1, -1) for term in terms]
    matrix = torch.cat([*hot, covariates], -1)
    prior = variances.repeat_interleave(torch.tensor([*(term.size for term in terms), 1, 1]), -1)
    covariance = torch.linalg.inv(matrix.mT @ (weights[..., None] * matrix) + torch.diag_embed(1 / prior))
    effects = covariance @ matrix.mT @ (weights * response)[..., None]
    assert_close(found.effects, effects[..., 0])
    assert_close(found.fitted, (matrix @ effects)[..., 0])
    assert_close(found.remaining, covariance.diagonal(0, -2, -1))
    assert_close(found.variance, (matrix @ covariance * matrix).sum(-1))


def test_variance_components_are_near_reml_and_priors_leave_their_cell_out():
    factors = labels(500, 60, 40)
    design, noise = Design.of(factors), normal(500, seed=1).mul(0.3).exp()
    means = normal(60, seed=2)[factors["a"]] + 0.7 * normal(40, seed=3)[factors["b"]] + normal(500) * (noise + 1).sqrt()
    design = design._replace(terms=[x for x in design.terms if len(x.name) == 1])
    prior = fit_prior(Likelihood.gaussian(means[None], 1 / noise[None]), design, None)
    kernels = np.stack([*((x.levels[:, None] == x.levels).numpy() for x in design.terms), np.eye(500)])

    def covariance(variances):
        return np.tensordot(variances, kernels, 1) + np.diag(noise) + 1e4

    def loss(logs):
        precision = np.linalg.inv(covariance(np.exp(logs)))
        pull = precision @ means.numpy()
        gradient = np.exp(logs) * (kernels * (precision - np.outer(pull, pull))).sum((1, 2))
        return pull @ means.numpy() - np.linalg.slogdet(precision)[1], gradient

    np.testing.assert_allclose(
        prior.components[0], np.exp(optimize.minimize(loss, np.zeros(3), jac=True, tol=0.01).x), rtol=0.1
    )
    matrix = covariance(prior.components[0].numpy())
    assert prior.mean[0, 0] == pytest.approx(
        matrix[0, 1:] @ np.linalg.solve(matrix[1:, 1:], means[1:].numpy()), abs=1e-3
    )


@pytest.mark.parametrize(
    ("bounds", "draw", "variance"),
    [
        ((-np.inf, np.inf), lambda r, x: r.normal(x, 2), lambda x: 4 + 0 * x),
        ((0, np.inf), lambda r, x: r.poisson(x), lambda x: x),
        ((0, np.inf), lambda r, x: r.gamma(2, x / 2), lambda x: x**2 / 2),
        ((0, 10), lambda r, x: 10 * r.binomial(1, x / 10), lambda x: x * (10 - x)),
    ],
)
def test_the_variance_function_of_each_family_is_found_from_three_rows(bounds, draw, variance):
    random = np.random.default_rng(0)
    rows = torch.tensor(draw(random, random.uniform(0.5, 9.5, (8000, 1, 1)).repeat(3, 1))).double()
    jump = rows[rows > 0].min() * (rows == 0).any()
    noise, at = fit_noise(in_groups(rows).cells(), link(*bounds), jump.view(1, 1)), torch.tensor([[2.0, 5, 8]]).double()
    # A variance from 8,000 cells has a standard error of 1%, or 2% with a gamma's tails, and more at the ends.
    assert_close(noise.variance(at), variance(at), rtol=0.12, atol=0)


@pytest.mark.parametrize(("observed", "mean"), [(0, 0.3), (1, 0.02), (0.4, 0.9)])
def test_the_deviance_is_its_integral(observed, mean):
    noise = Noise(link(0, 1), *torch.tensor([0.2, 1.5, 0, 0.1, 0.2]).double().view(5, 1, 1))

    def one(x):
        return torch.tensor([[x]], dtype=torch.float64)

    expected = 2 * integrate.quad(lambda t: (observed - t) / float(noise.variance(one(t))), mean, observed)[0]
    assert float(noise.deviance(one(observed), one(mean))) == pytest.approx(expected, rel=0.03)


@given(st.integers(0, 1000), st.integers(1, 6), st.sampled_from([0.01, 1, 100]))
def test_counts_stay_in_bounds_add_up_and_lie_within_their_limits(seed, n_groups, rate):
    rows = torch.poisson(rate * normal(2 * n_groups, 1, 2, seed=seed).exp().expand(-1, 3, -1), seeded(seed))
    design = Design.of({"a": torch.arange(2 * n_groups) % 2, "b": torch.arange(2 * n_groups) // 2})
    found = fit_means(in_groups(rows), design, link(0, np.inf, 2))
    assert_close(found.mean.mean(-1), rows.mean((0, 1)))
    low, high = found.quantiles.chunk(2, -1)
    assert (low >= 0).all() and (torch.cat([low, found.mean[..., None], high], -1).diff() >= -1e-9).all()


@given(st.floats(0.01, 0.99), st.floats(-100, 100))
def test_a_step_stays_within_the_bounds_and_is_whole_far_from_them(mean, step):
    start, step = torch.tensor([[[mean]], [[step]]], dtype=torch.float64)
    assert 0 < link(0, 1).moved(start, step) < 1
    assert link(-np.inf, np.inf).moved(start, step) == start + step
    assert_close(link(-1e6, 1e6).moved(start, step), start + step)


@pytest.mark.parametrize(("factor", "seed"), [(2, 4), (3, 1)])
def test_shared_noise_takes_no_mean_of_positive_amounts_to_zero(factor, seed):
    rows = (0.5 * normal(200, 3, 1, seed=seed) + 0.1 * normal(200, 3, 4, seed=seed + 100)).exp()
    # The other columns say that this group's noise is high, but its first column is low.
    rows[0, :, 1:] *= factor
    rows[0, :, 0] /= 1.5
    found = fit_means(in_groups(rows), Design.of({"a": torch.arange(200)}), link(0, np.inf, 4))
    assert found.mean[0, 0] > rows.min() / 10


@pytest.mark.parametrize("add_up", [False, True])
def test_the_means_are_differentiable_in_rows_and_advice(add_up):
    design = Design.of({"a": torch.arange(12) % 3, "b": torch.arange(12) // 3})
    rows = (normal(12, 1, 1) + 0.5 * normal(12, 3, 3, seed=1)).exp().requires_grad_()
    advice = (0.3 * normal(3, 12, seed=2)).exp().requires_grad_()

    def means(rows, advice):
        return fit_means(in_groups(rows), design, link(0, np.inf, 3), advice, add_up).mean

    assert torch.autograd.gradcheck(means, (rows, advice), fast_mode=True, rtol=1e-2)


def test_the_means_follow_the_rows_dtype():
    rows, design = normal(12, 3, 2).exp(), Design.of({"a": torch.arange(12)})
    single, double = (fit_means(in_groups(x), design, link(0, np.inf, 2)).mean for x in (rows.float(), rows))
    assert_close(single, double.float(), rtol=1e-3, atol=0)


def test_the_mask_of_a_draw_marks_its_support():
    groups = Groups.from_list([x[:, None] for x in torch.arange(20.0).split([2, 7, 11])])
    draws = Draws(groups, torch.tensor([1, 5, 9]), repeats=4)
    for repeat in range(4):
        (splits,) = draws.splits(repeat=repeat)
        support = splits.episodes.support[splits.episodes.support_weights > 0]
        assert support.flatten().sort().values.tolist() == draws.is_support(repeat).nonzero().flatten().tolist()
