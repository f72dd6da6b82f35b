"""The marginal loss, against naive formulas."""

import math

import numpy as np
import pytest
import torch
from helpers import normal, random_covariance, seeded
from scipy import special, stats
from torch.testing import assert_close

from torch_gaussadv import Advice, LowRank, Moments, TrustedAdvice
from torch_gaussadv.data.episodes import Episodes, RowEpisodes
from torch_gaussadv.effects.shrinkage import DEFAULT_WEIGHTS
from torch_gaussadv.gaussians.covariance import Full
from torch_gaussadv.training import marginal_loss
from torch_gaussadv.training.fitting import marginal

DIM = 4
ROWS, COUNTS, MEAN = 2 * normal(3, 5, DIM), torch.tensor([1, 2, 5]), normal(3, DIM, seed=1)
VARIANCES = normal(3, DIM, seed=2).exp()
FORMS = {"variances": VARIANCES, "low rank": LowRank(normal(3, DIM, 2, seed=3), VARIANCES)}
COVARIANCES = {"matrix": random_covariance(3, DIM), "low rank": LowRank(normal(3, DIM, 1, seed=4), VARIANCES.flip(0))}


def as_moments(kind="joint"):
    """With no truth and no query to read."""
    return Episodes(kind, MEAN, Moments.from_samples(ROWS, counts=COUNTS, scatter=kind != "mean"), None, None)


def as_rows():
    return RowEpisodes(MEAN, ROWS, (torch.arange(5) < COUNTS[:, None]).double(), None, None, MEAN * math.nan)


def dense(form):
    return form.dense() if isinstance(form, LowRank) else form if form.ndim == 3 else torch.diag_embed(form)


def all_cells(rows, mean, covariance, uncertainty):
    """One Gaussian over all cells, in which the rows share the mean's error."""
    n = len(rows)
    matrix = np.kron(np.eye(n), covariance) + np.kron(np.ones((n, n)), uncertainty)
    return stats.multivariate_normal(np.tile(mean, n), matrix).logpdf(rows.flatten())


@pytest.fixture
def one_component(monkeypatch):
    monkeypatch.setattr(marginal, "DEFAULT_WEIGHTS", (0, 1, 0, 0, 0, 0))


@pytest.mark.parametrize("episodes", [as_moments, as_rows])
@pytest.mark.parametrize("covariance", COVARIANCES.values())
@pytest.mark.parametrize("uncertainty", FORMS.values())
def test_one_component_gives_the_gaussian_of_all_cells(uncertainty, covariance, episodes, one_component):
    loss = marginal_loss(TrustedAdvice(MEAN, covariance, uncertainty=uncertainty), episodes())
    parts = zip(ROWS, COUNTS, MEAN, dense(covariance), dense(uncertainty), strict=True)
    assert loss.tolist() == pytest.approx([-all_cells(rows[:n], *rest) / int(n) for rows, n, *rest in parts])


def test_independent_columns_each_draw_a_component():
    noises = VARIANCES.flip(0)
    loss = marginal_loss(TrustedAdvice(MEAN, torch.diag_embed(noises), uncertainty=VARIANCES), as_moments())

    def column(cells, mean, noise, v):
        s = noise / len(cells)
        priors = 0.1 * v, v, 3 * v + s, 10 * (v + s), 100 * (v + s), 1e4 * (v + s)
        return special.logsumexp([all_cells(cells[:, None], mean, noise, x) for x in priors], b=DEFAULT_WEIGHTS)

    for task, n in enumerate(COUNTS.tolist()):
        columns = ROWS[task, :n].T, MEAN[task], noises[task], VARIANCES[task]
        assert float(loss[task]) == pytest.approx(-sum(map(column, *columns)) / n)


@pytest.mark.parametrize("is_wide", [False, True])
def test_the_mixture_is_a_density_where_columns_depend_on_each_other(is_wide):
    noise = LowRank(torch.tensor([[1.0], [-0.7]]).double(), torch.tensor([0.3, 0.5]).double())
    uncertainty = LowRank(torch.tensor([[0.5], [1.5]]).double(), torch.zeros(2).double())
    # Polar coordinates with a logarithmic radius reach the widest component, and the arms that the narrow ones form.
    logs, angles = torch.linspace(-6, 8, 100).double(), torch.arange(2000).double() * math.tau / 2000
    gaps = logs.exp()[:, None, None] * torch.stack([angles.cos(), angles.sin()], -1)
    density = marginal.gap_log_density(gaps, uncertainty, noise if is_wide else Full(noise.dense()))
    total = (density + 2 * logs[:, None]).exp().sum() * (logs[1] - logs[0]) * angles[1]
    assert float(total) == pytest.approx(1, abs=1e-3)


def test_each_kind_of_task_keeps_its_own_factor_of_the_likelihood(one_component):
    advice = TrustedAdvice(MEAN, COVARIANCES["matrix"], uncertainty=VARIANCES)
    means = torch.stack([rows[:n].mean(0) for rows, n in zip(ROWS, COUNTS, strict=True)])

    def of_means(covariance):
        total = covariance / COUNTS[:, None, None] + torch.diag_embed(VARIANCES)
        return -torch.distributions.MultivariateNormal(MEAN, total).log_prob(means) / COUNTS

    assert_close(marginal_loss(advice, as_moments("mean")), of_means(torch.eye(DIM)))
    joint, within = (marginal_loss(advice, as_moments(kind)) for kind in ("joint", "covariance"))
    assert_close(joint - within, of_means(advice.covariance))


def test_advice_without_an_uncertainty_gets_the_likeliest_multiple_of_its_covariance(one_component):
    covariance = COVARIANCES["matrix"]
    multiples = torch.logspace(-6, 3, 3000).double()[:, None, None, None]
    stated = LowRank(torch.linalg.cholesky(multiples * covariance), torch.zeros(DIM).double())
    best = marginal_loss(TrustedAdvice(MEAN.expand(3000, -1, -1), covariance, uncertainty=stated), as_moments()).amin(0)
    assert_close(marginal_loss(Advice(MEAN, covariance), as_moments()), best, atol=1e-4, rtol=0)


@pytest.mark.parametrize("episodes", [as_moments, as_rows])
def test_gradients_match_finite_differences_and_need_no_decomposition(episodes, monkeypatch):
    for name in ("eigh", "svd"):
        monkeypatch.setattr(torch.linalg, name, lambda *_, **__: pytest.fail("a decomposition was taken"))

    def loss(mean, factor, variances):
        advice = TrustedAdvice(mean, LowRank(factor[..., :1], variances), uncertainty=LowRank(factor, variances**2))
        return marginal_loss(advice, episodes())

    inputs = MEAN, torch.randn(3, DIM, 2, generator=seeded(), dtype=torch.float64), VARIANCES
    assert torch.autograd.gradcheck(loss, [x.clone().requires_grad_() for x in inputs], fast_mode=True)
