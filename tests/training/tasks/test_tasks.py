import pytest
import torch
from helpers import KINDS, seeded, small_groups, zeros
from torch.testing import assert_close

from torch_gaussadv import Moments
from torch_gaussadv.training import SyntheticFamily, advice_errors, nyc_temperature
from torch_gaussadv.training.tasks.corruption import CORRUPTIONS, corrupt


def test_an_episode_splits_its_group_into_support_and_query():
    groups, index = small_groups(), torch.tensor([0, 5, 5])
    rows = groups.draw(index, 11, seeded())
    episodes, whole = groups.split(index, rows, torch.tensor([11, 4, 9])), groups.rows.split(groups.sizes.tolist())[5]
    used = (whole[:, None] == rows[1, :4]).all(-1).any(-1)
    rest = Moments.from_samples(whole[~used])
    assert used.sum() == 4 and not rows[1].equal(rows[2])
    assert_close(episodes.query.mean[1], rest.mean)
    assert_close(episodes.query.covariance[1], rest.covariance)
    assert groups.episodes(index, torch.full((3,), 15), seeded()).support.count.tolist() == [11, 15, 15]


def test_folds_keep_units_whole():
    groups = nyc_temperature().groups
    folds = torch.stack(groups.folds(4))
    assert (folds.sum(0) == 1).all() and [len(groups.units[fold].unique()) for fold in folds] == [3] * 4


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("way", CORRUPTIONS)
def test_corruption_has_the_size_asked_for(kind, way):
    tasks = SyntheticFamily(kind, 10).sample(5)
    assert_close(
        advice_errors(kind, corrupt(tasks, way, 0.05), tasks.truth).norm(dim=-1), zeros(5) + 0.05, rtol=0.03, atol=0
    )
