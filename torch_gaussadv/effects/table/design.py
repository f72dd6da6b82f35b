"""The random terms of a design. The labels show which factors are crossed and which are nested."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

# All terms but the largest are solved as one dense system. For one column it has at most this many levels, and for d
# columns ∛d times fewer, but no fewer than the second number.
_MOST_DENSE_LEVELS = 3000
_LEAST_DENSE_LEVELS = 256
# Units are left out one at a time, or in this many folds.
_MOST_FOLDS = 12


class Term(NamedTuple):
    """Each group's level (G,) of ``size`` levels."""

    name: str
    levels: Tensor
    size: int


def most_dense_levels(dim: int) -> float:
    return max(_MOST_DENSE_LEVELS / dim ** (1 / 3), _LEAST_DENSE_LEVELS)


def _term(name: str, *labels: Tensor) -> Term:
    levels = torch.zeros_like(labels[0])
    for label in labels:
        levels = (levels * (label.max() + 1) + label).unique(return_inverse=True)[1]
    return Term(name, levels, int(levels.max()) + 1)


def _is_nested(inner: Term, outer: Term) -> bool:
    return _term("", inner.levels, outer.levels).size == inner.size


class Design(NamedTuple):
    """The ``terms`` that are coarser than the groups, the largest first, and the names of those ``left_out``.

    With units, each of the ``folds`` is a mask (G,) of the groups that are left out together.
    """

    terms: list[Term]
    left_out: list[str]
    folds: list[Tensor]

    @staticmethod
    def of(factors: Mapping[str, Tensor], unit: tuple[str, Tensor] | None = None, dim: int = 1) -> "Design":
        """Each factor and each pair of them, and the ``unit``. Labels are (G,) integers from 0."""
        candidates = [_term(name, labels) for name, labels in [*factors.items(), *([unit] if unit else [])]]
        units = candidates[-1] if unit else None
        candidates += [_term(f"{a} × {b}", factors[a], factors[b]) for a, b in itertools.combinations(factors, 2)]
        terms: list[Term] = []
        for term in candidates:
            is_new = not any(term.size == other.size and _is_nested(term, other) for other in terms)
            if 1 < term.size < len(term.levels) and is_new:
                terms.append(term)
        terms.sort(key=lambda term: -term.size)
        left_out = []
        while sum(term.size for term in terms[1:]) > most_dense_levels(dim):
            left_out.append(terms.pop(0).name)
        if units is None or units.size == len(units.levels):
            return Design(terms, left_out, [])
        return Design(terms, left_out, [units.levels % _MOST_FOLDS == k for k in range(min(units.size, _MOST_FOLDS))])
