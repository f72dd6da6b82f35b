import math

import numpy as np
import pytest
import torch
from helpers import eye, normal, zeros
from scipy import stats

from torch_gaussadv import Advice
from torch_gaussadv.data.draws import Draws, all_but_a_fifth
from torch_gaussadv.data.outcomes import Prediction, Splits, score
from torch_gaussadv.effects.fitting.spreads import group_variances
from torch_gaussadv.gaussians.covariance import Full
from torch_gaussadv.gaussians.low_rank import Updated
from torch_gaussadv.training import Groups
from torch_gaussadv.training.evaluation.noise import UnitNoise


def plain_mean(rows, weights, owner):
    weights = ~rows.isnan() * (1.0 if weights is None else weights[..., None])
    return Advice((rows.nan_to_num() * weights).sum(1) / weights.sum(1))


def test_each_group_is_cross_validated_with_its_own_number_of_rows():
    groups = Groups.from_list(list(torch.arange(20.0)[:, None].split([2, 3, 5, 10])))
    draws = Draws(groups, all_but_a_fifth(groups.sizes), repeats=30)
    ((episodes, owners, _),) = draws.splits()
    support, held = episodes.support[..., 0].long(), episodes.query[..., 0].long()
    assert episodes.support_weights.sum(1)[:4].tolist() == [1, 2, 4, 8]
    assert episodes.query_weights.sum(1)[:4].tolist() == [1, 1, 1, 2]
    for given, hidden, owner in zip(support, held, owners, strict=True):
        own = torch.arange(20).split([2, 3, 5, 10])[owner].tolist()
        assert sorted([*set(given.tolist()), *set(hidden.tolist())]) == own
    assert held[episodes.query_weights > 0].bincount().tolist() == [15] * 2 + [10] * 3 + [6] * 15
    with pytest.raises(ValueError, match="one more to hold out"):
        Draws(groups, 2)


def test_scores_with_gaps_and_weights_match_a_naive_formula():
    rows, weights = normal(14, 2), normal(14, seed=1).exp()
    rows[[0, 3, 9], [0, 1, 1]] = math.nan
    groups = Groups.from_list(list(rows.split([2, 3, 4, 5])))
    draws = Draws(groups, all_but_a_fifth(groups.sizes), repeats=2, weights=weights)
    fixed = draws.score(lambda rows, weights, owner: Advice(zeros(len(owner), 2), eye(2)))
    torch.testing.assert_close(draws.score(plain_mean).squared_errors(), fixed.plain_squared_errors(), equal_nan=True)
    (splits,) = draws.splits()
    for i, (row, owner) in enumerate(zip(splits.episodes.query[:, 0].numpy(), draws.owner.tolist(), strict=True)):
        assert fixed.loss[i] == pytest.approx(-np.nansum(stats.norm.logpdf(row)))
        for j, cells in enumerate(rows.split([2, 3, 4, 5])[owner].T):
            own = weights.split([2, 3, 4, 5])[owner][~cells.isnan() & (cells != row[j])]
            cells = cells[~cells.isnan() & (cells != row[j])]
            variance = (row[j] - own @ cells / own.sum()) ** 2 / (1 + (own / own.sum()).square().sum())
            assert float(fixed.squared_errors()[i, j]) == pytest.approx(float(row[j] ** 2 - variance), nan_ok=True)


def test_independent_episodes_are_scored_against_all_of_a_groups_other_rows():
    rows = normal(4, 9, 2)
    groups, owner = Groups.from_list(list(rows)), torch.tensor([3, 1, 1])
    episodes = groups.row_episodes(owner, torch.tensor([2, 3, 5]), torch.Generator().manual_seed(0))
    outcomes = score([(Splits(episodes, owner, groups.sizes[owner, None, None]), Prediction(zeros(2), eye(2)))])
    for i, n in enumerate([2, 3, 5]):
        plain, others = episodes.support[i, :n].mean(0), episodes.query[i, : 9 - n]
        torch.testing.assert_close(outcomes.shift[i], -plain)
        torch.testing.assert_close(outcomes.residual[i], others.mean(0) - plain)
        torch.testing.assert_close(outcomes.distances[i, : 9 - n], others.square().sum(-1))
        assert outcomes.distances[i, 9 - n :].isnan().all() and (outcomes.n_other[i] == 9 - n).all()
    expected = [math.nan, float(outcomes.loss[1:].mean()), math.nan, float(outcomes.loss[0])]
    assert outcomes.by_group(outcomes.loss, 4).tolist() == pytest.approx(expected, nan_ok=True)


def test_the_means_error_is_relative_to_each_groups_own_spread():
    # The advice is off by one of its own standard deviations in every group but the largest.
    scales = torch.logspace(0, 6, 200).double()[:, None]
    scales[-1] *= 1000
    groups = Groups.from_list(list(scales[:, None] * normal(200, 40, 2)))
    advised = (scales * (torch.arange(200) < 199)[:, None]).expand(-1, 2)
    draws = Draws(groups, 4)
    outcomes = draws.score(lambda rows, weights, owner: Advice(advised[owner]))
    for errors, expected in ((outcomes.squared_errors(), 1), (outcomes.plain_squared_errors(), 1 / 4)):
        errors = (outcomes.by_group(errors, 200) / group_variances(groups)).flatten()
        assert abs(errors.mean() - expected) < 4 * errors.std() / math.sqrt(len(errors)) < 0.3 * expected


def test_errors_of_tiny_groups_stay_unbiased_over_a_variance_that_the_support_showed():
    draws = Draws(Groups.from_list(list(normal(1000, 3, 4))), 2, 3)
    weights = 1 / (torch.cat([splits.episodes.support for splits in draws.splits()]).var(1) + 0.2)
    outcomes = draws.score(lambda rows, weights, owner: Advice(zeros(len(owner), 4)))
    for errors, expected in ((outcomes.squared_errors(), 0), (outcomes.plain_squared_errors(), 1 / 2)):
        errors = outcomes.by_group(errors * weights / weights.mean(), 1000).flatten()
        assert abs(errors.mean() - expected) < 4 * errors.std() / math.sqrt(len(errors)) < 0.2


@pytest.mark.parametrize("n_units", [2, 3, 12])
def test_intervals_hold_their_level_with_few_units_of_dependent_groups(n_units):
    trials = 2000
    units = torch.arange(n_units).repeat_interleave(5)
    noise = UnitNoise(units)
    _, low, high = noise.limits(noise.resample(normal(n_units, trials)[units] + normal(len(units), trials, seed=1)))
    missed = ((low > 0) | (high < 0)).double().mean()
    assert 0.02 < missed < 0.07 + 3 * math.sqrt(0.07 / trials)


def test_scoring_a_fit_does_not_decompose_its_advised_matrix_again(monkeypatch):
    rows = normal(4, 10, 6)
    (splits,) = Draws(Groups.from_list(list(rows)), torch.full((4,), 3), repeats=1).splits()
    fit = Updated(Full.checked(eye(6) + 1), 1 + zeros(6), normal(4, 6, 2))
    monkeypatch.setattr(torch.linalg, "eigh", lambda *_: pytest.fail("the whitening was not kept"))
    loss = score([(splits, Prediction(zeros(4, 6), fit))]).loss
    queries = zip(splits.episodes.query, splits.episodes.query_weights, fit.dense(), strict=True)
    expected = [
        -stats.multivariate_normal(cov=matrix).logpdf(query[real > 0]).mean() for query, real, matrix in queries
    ]
    np.testing.assert_allclose(loss, expected)


def test_a_group_of_zeros_shows_no_spread_whatever_comes_before_it():
    groups = Groups.from_list([torch.tensor([[0.1], [0.7]], dtype=torch.float64), torch.zeros(7, 1)])
    assert groups.mean[1] == 0 and groups.squares[1] == 0
