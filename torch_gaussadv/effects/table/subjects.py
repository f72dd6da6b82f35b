"""Rows that share a subject. A *visit* is one subject's rows in one group, and the model takes its mean for a row.

In units of its group's spread, a visit's mean of n rows has the variance α + β + ε/n: that of the subject's effect in
all groups, that of its effect in this one, and the rows' own.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ...common.linalg import safe_divide, safe_reciprocal, safe_root
from ...data.scales import Scales
from .cells import GroupedRows, by_level, total
from .design import Term, most_dense_levels
from .link import Link
from .solver import solve

_STEPS = 12
# Over the rows' variance: the least that α and β can be, and a prior variance of the groups' means that says nothing.
_LEAST, _FLAT = 1e-6, 1e6
# Without any, as where each group has one subject, β stays at its start.
_LEAST_INFORMATION = 0.01
# Subjects in several groups take a table of groups by subjects for each column.
_MOST_PAIRS = 2**24


class Visits(NamedTuple):
    """Each row's visit, ``of_row`` (N,); and each visit's ``group``, in rising order, and its ``subject``, both (V,).

    ``is_crossed``: some subject is in several groups. Then ``blocks`` (G,) is equal for groups that are linked so,
    unless the links are too many to follow.
    """

    of_row: Tensor
    group: Term
    subject: Term
    is_crossed: bool
    blocks: Tensor | None = None

    @staticmethod
    def of(owner: Tensor, subjects: Tensor, n_groups: int, dim: int) -> "Visits":
        """From each row's group and subject, which are numbered from 0."""
        n_subjects = int(subjects.max()) + 1
        pairs, of_row = (owner * n_subjects + subjects).unique(return_inverse=True)
        group, subject = Term("", pairs // n_subjects, n_groups), Term("", pairs % n_subjects, n_subjects)
        is_crossed = len(pairs) > n_subjects
        if not is_crossed or min(n_groups, n_subjects) > most_dense_levels(dim) or n_groups * n_subjects > _MOST_PAIRS:
            return Visits(of_row, group, subject, is_crossed)
        links = np.ones(len(pairs)), (group.levels.numpy(), n_groups + subject.levels.numpy())
        graph = sparse.coo_array(links, shape=(n_groups + n_subjects,) * 2)
        blocks = torch.from_numpy(sparse.csgraph.connected_components(graph, directed=False)[1][:n_groups]).long()
        # Groups without rows all rest on the same others.
        blocks = blocks.where(group.levels.bincount(minlength=n_groups) > 0, -1)
        return Visits(of_row, group, subject, is_crossed, blocks.unique(return_inverse=True)[1])

    def as_rows(self, values: Tensor, weights: Tensor) -> GroupedRows:
        return GroupedRows(values, weights, self.group.levels, self.group.size, are_means=True)


class Subjects(NamedTuple):
    """What the visits show.

    Attributes:
        means: (d, V), the visits' means, less the effects of subjects who are in several groups.
        weights: (d, V), the number of independent rows that each of those is worth.
        correlation: (d, 1), of two rows of one visit.
        level, rest: (d, G), standard deviations of what those effects leave in the groups' means. The first is one
            error for a whole block, as its subjects are not the population. The second may have any correlation there.
        dof: (d, 1), their degrees of freedom.
    """

    means: Tensor
    weights: Tensor
    correlation: Tensor
    level: Tensor
    rest: Tensor
    dof: Tensor


def _summed(values: Tensor, term: Term) -> Tensor:
    return by_level(values, term.levels, term.size)


class _Effects(NamedTuple):
    """The posterior of the groups' means (d, G) and the subjects' effects (d, S), and what it leaves of the visits."""

    means: Tensor
    mean_variances: Tensor
    effects: Tensor
    effect_variances: Tensor
    residuals: Tensor
    leverages: Tensor


def _effects(visits: Visits, gaps: Tensor, precisions: Tensor, alpha: Tensor) -> _Effects:
    """Without blocks, the subjects have no effects of their own, and α is part of β."""
    pairs = [(visits.group, torch.full_like(alpha, _FLAT))]
    if visits.blocks is not None:
        pairs = sorted([*pairs, (visits.subject, alpha)], key=lambda pair: -pair[0].size)
    terms, variances = zip(*pairs, strict=True)
    found = solve(terms, gaps, precisions, gaps.new_zeros(*gaps.shape, 0), torch.cat(variances, -1))
    sizes = [terms[0].size, found.effects.shape[-1] - terms[0].size]
    parts = list(zip(found.effects.split(sizes, -1), found.remaining.split(sizes, -1), strict=True))
    groups, subjects = parts if terms[0] is visits.group else parts[::-1]
    return _Effects(groups[0], groups[1], subjects[0], subjects[1], gaps - found.fitted, precisions * found.variance)


def _components(visits: Visits, gaps: Tensor, seen: Tensor, within: Tensor) -> tuple[Tensor, Tensor]:
    """α and β by REML: MacKay's fixed point for the first, and Fisher scoring for the second. ``within`` is ε/n."""
    beta = torch.ones_like(gaps[:, :1])
    alpha = beta * (visits.blocks is not None)
    for _ in range(_STEPS):
        precisions = seen / (beta + within)
        found = _effects(visits, gaps, precisions, alpha)
        free = precisions * (1 - found.leverages)
        score = total((precisions * found.residuals).square() - free)
        information = total(precisions * free) + _LEAST_INFORMATION
        beta = (beta + score / information).clamp_min(_LEAST)
        if visits.blocks is not None:
            dof = total(1 - found.effect_variances / alpha)
            alpha = (total(found.effects.square()) / dof.clamp_min(_LEAST)).clamp_min(_LEAST)
    return alpha, beta


def _crossed(visits: Visits, gaps: Tensor, precisions: Tensor, alpha: Tensor, dof: Tensor) -> tuple[Tensor, ...]:
    """Each group's shift; the visits' residuals and precisions; the variances ``level`` and ``rest``, and their dof.

    A subject who is in one group only keeps its effect, as part of the noise.
    """
    group, subject, seen = visits.group, visits.subject, precisions > 0
    assert visits.blocks is not None
    blocks = Term("", visits.blocks[group.levels], int(visits.blocks.max()) + 1)
    found, n_visits = _effects(visits, gaps, precisions, alpha), _summed(seen.to(gaps), subject)[:, subject.levels]
    inflation = 1 + alpha * precisions * (n_visits == 1)
    own = precisions / inflation
    # The subjects' effects took up some of the noise, which the residuals get back.
    expected = _summed((1 - found.leverages) * inflation * seen, group)
    residuals = found.residuals * inflation * safe_root(safe_divide(dof, expected))[:, group.levels]
    information = _summed(own, group)
    shared = (found.mean_variances - safe_reciprocal(information)).clamp_min(0) * (information > 0)
    for_level = precisions / (1 + alpha * _summed(precisions, subject)[:, subject.levels])
    level = (safe_reciprocal(_summed(for_level, blocks)) - safe_reciprocal(_summed(own, blocks)))[:, visits.blocks]
    level = level.clamp_min(0).minimum(shared)
    rest = (shared - level).where(information > 0, safe_divide(total(shared), total(information.sign())))
    linking = _summed(safe_divide(seen * (n_visits > 1), n_visits), blocks)
    return found.means, residuals, own, level, rest, total((linking - 1).clamp_min(0)).clamp_min(1)


def fit_subjects(rows: GroupedRows, visits: Visits, scales: Scales) -> Subjects:
    """A group's spread follows its mean as the columns' ``scales`` say."""
    group = visits.group.levels
    each = GroupedRows(rows.values, rows.weights, visits.of_row, len(group)).cells()
    seen = each.count > 0
    cells = visits.as_rows(each.mean, seen.to(each.mean)).cells().filled()
    spread = 1 / scales.slope(cells.mean.nan_to_num(0).mT).mT
    gaps = (each.mean - cells.mean[:, group]).where(seen, 0) / spread[:, group]
    epsilon = safe_divide(total(each.squares / spread[:, group].square()), total(each.dof))
    unit = epsilon + safe_divide(total(gaps.square()), total(cells.dof))
    unit = unit.where(unit > 0, 1)
    gaps, spread, epsilon = gaps / unit.sqrt(), spread * unit.sqrt(), epsilon / unit
    within = safe_divide(epsilon, each.count)
    alpha, beta = _components(visits, gaps, seen, within)
    precisions, variance = seen / (beta + within), alpha + beta + epsilon
    adjusted, level, rest, dof = each.mean, 0 * spread, 0 * spread, torch.ones_like(alpha)
    if visits.blocks is not None:
        shifts, residuals, precisions, level, rest, dof = _crossed(visits, gaps, precisions, alpha, cells.dof)
        # A cell whose rows all lie on a bound stays there.
        bounds = Link(scales.low[:, None], scales.high[:, None])
        means = bounds.moved(cells.mean, shifts * spread)
        moved = means[:, group] + residuals * spread[:, group]
        adjusted = moved.where(seen & (bounds.slope(cells.mean) > 0)[:, group], each.mean)
    # Where β is at its floor, the visits scatter less than the rows imply. That must not make a row's variance less.
    shown = safe_divide(total(visits.as_rows(adjusted, precisions).cells().squares / spread.square()), total(cells.dof))
    weights = precisions * variance / shown.where(shown > _LEAST, 1).clamp_max(1)
    level, rest = spread * safe_root(level), spread * safe_root(rest)
    return Subjects(adjusted, weights, (alpha + beta) / variance, level, rest, dof)
