import torch
from helpers import normal

from torch_gaussadv.data.folds import group_order, unit_folds
from torch_gaussadv.data.groups import Groups


def test_folds_hold_out_each_wanted_group_once_and_fit_on_no_group_of_its_unit():
    groups = Groups.from_list(list(normal(12, 3, 2)), units=torch.arange(12) % 5)
    wanted = torch.arange(12) < 9
    folds = unit_folds(groups, 3, seed=1, among=wanted)
    for fold in folds:
        assert set(fold.train().units.tolist()) == set(range(5)) - set(fold.test().units.tolist())
    joined = torch.cat([fold.test().mean for fold in folds])
    torch.testing.assert_close(joined[group_order(folds)], groups.mean[wanted])
