"""Draws from groups of very unequal size."""

import pytest
import torch
from helpers import seeded

from torch_gaussadv.training import Groups

LOPSIDED = [10**6] + [1] * 2000 + [3] * 20


def of_sizes(sizes):
    count = len(sizes)
    return Groups(torch.zeros(sum(sizes), 1).double(), torch.tensor(sizes), torch.zeros(count, 0), torch.arange(count))


def test_a_draw_takes_random_numbers_in_proportion_to_its_rows(monkeypatch):
    groups, rand, counts = of_sizes(LOPSIDED), torch.rand, []

    def counted(*shape, **options):
        counts.append(torch.Size(shape).numel())
        assert sum(counts) < 2 * len(groups.rows)
        return rand(*shape, **options)

    monkeypatch.setattr(torch, "rand", counted)
    groups.pick(torch.arange(len(groups)), 5, seeded())
    assert counts


@pytest.mark.parametrize("sizes", [LOPSIDED, [9, 1, 1, 3]], ids=["lopsided", "ordinary"])
def test_a_draw_is_uniform_within_its_group_and_without_replacement(sizes):
    groups, last = of_sizes(sizes), len(sizes) - 1
    index = torch.tensor([last, 0, 1] + [last] * 900)
    picks = groups.pick(index, 4, seeded())
    assert (groups.owner[picks] == index[:, None]).all()
    assert [len(x.unique()) for x in picks[:3]] == [3, 4, 1]
    assert (picks[3:, :3].sort().values.diff() == 1).all()
    assert picks[3:, 0].unique(return_counts=True)[1].tolist() == pytest.approx([300] * 3, abs=50)
