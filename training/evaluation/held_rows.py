"""Draws of a few rows from real groups, and the errors of estimates on the rows that were not drawn."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gaussadv.advice import Advice
from torch_gaussadv.common.seeding import seeded
from torch_gaussadv.common.tensors import place, precise
from torch_gaussadv.gaussians.gaussian import Gaussian
from torch_gaussadv.modules import estimator_for
from torch_gaussadv.problems.no_advice import fit_without_advice

from ..fitting.losses import for_estimator
from ..tasks.episodes import take
from ..tasks.groups import Groups
from .baselines import standardized_ledoit_wolf

DEFAULT_MEMORY_MB = 512
_QUERY_ROWS = 32
# Working memory, in float64 copies of a d × d matrix or, for wide rows, of a factor with this many more columns.
_COPIES = 100
_WIDE_COPIES = 24
_WIDE_RANK = 256
# With fewer rows, an estimate without advice has a singular covariance.
LEAST_FREE_ROWS = 3


class Errors(NamedTuple):
    """Each (groups, sizes); lower is better.

    Attributes:
        likelihood: the negative log-likelihood of a held-out row.
        mean: the mean's squared error, averaged over columns, each in units of its variance within groups.
    """

    likelihood: Tensor
    mean: Tensor


def column_scales(groups: Groups) -> Tensor:
    """Each column's standard deviation within groups, (d,); 1 where it has none."""
    offsets = groups.complete_rows - groups.mean.repeat_interleave(groups.sizes, 0)
    variance = offsets.square().sum(0) / (len(offsets) - len(groups))
    return variance.sqrt().where(variance > 0, 1)


def _row_losses(gaussian: Gaussian, rows: Tensor) -> Tensor:
    """The negative log-likelihood of the observed cells of each row."""
    observed = ~rows.isnan()
    if observed.all():
        return -gaussian.log_prob(rows)
    offsets = (rows - gaussian.mean[..., None, :]).nan_to_num(0)
    completed = gaussian.covariance.complete(offsets, observed)
    constant = observed.sum(-1).to(rows.dtype) * math.log(math.tau)
    return (gaussian.covariance.mahalanobis(completed.rows) + completed.log_determinant + constant) / 2


class Draws:
    """``repeats`` orders of the rows of each group at ``index``, which must have more than the largest of ``sizes``.

    An estimate from n rows gets the first n, and all are judged on the same later ones. So the differences between
    sizes and between sources hold little noise. Missing cells are filled for every estimate alike, and never judged.
    """

    def __init__(
        self,
        groups: Groups,
        index: Tensor,
        sizes: Sequence[int],
        repeats: int,
        seed: int = 0,
        memory_mb: float = DEFAULT_MEMORY_MB,
    ) -> None:
        self.groups = groups
        self.index = index
        self.sizes = list(sizes)
        self._owner = index.repeat(repeats)
        self._memory_mb = memory_mb
        self._picks = groups.pick(self._owner, self.sizes[-1] + _QUERY_ROWS, seeded(seed))
        self._scales = column_scales(groups)
        owners = torch.repeat_interleave(groups.sizes)
        squares = self._squares(groups.complete_rows - groups.mean[owners])
        self._variance = squares.new_zeros(len(groups)).index_add_(0, owners, squares) / (groups.sizes - 1)

    def _squares(self, offsets: Tensor) -> Tensor:
        return (offsets / self._scales).square().mean(-1)

    def _parts(self) -> Iterator[Tensor]:
        dim = self.groups.rows.shape[-1]
        most = self.sizes[-1]
        copies = _WIDE_COPIES if self.groups.is_wide else _COPIES
        if self.groups.rows.isnan().any():
            copies += 2 * _QUERY_ROWS
        width = most + (_WIDE_RANK if self.groups.is_wide else dim)
        step = max(int(self._memory_mb * 2**20 / (8 * copies * dim * width)), 1)
        yield from torch.arange(len(self._owner), device="cpu").split(step)

    def _likelihood(self, fit: Advice, part: Tensor) -> Tensor:
        most = self.sizes[-1]
        rows = self.groups.rows[self._picks[part, most:]]
        is_real = most + torch.arange(_QUERY_ROWS, device="cpu") < self.groups.sizes[self._owner[part], None]
        losses = _row_losses(Gaussian.of(fit).map(precise), precise(place(rows, fit.mean.device))).cpu()
        return losses.where(is_real, 0).sum(-1) / is_real.sum(-1)

    def _mean_error(self, mean: Tensor, support: Tensor, owner: Tensor) -> Tensor:
        """The mean of the group's other rows stands in for the truth, and its own noise is taken off."""
        centre = self.groups.mean[owner]
        others = self.groups.sizes[owner] - support.shape[-2]
        reference = centre - (support - centre[:, None]).sum(-2) / others[:, None]
        return self._squares(mean.cpu() - reference) - self._variance[owner] / others

    def _steadied(self, errors: Tensor, plain: Tensor, n: int) -> Tensor:
        """Take off the luck of the draw, which the ``plain`` mean's error shows, as its expectation is known."""
        luck = plain - self._variance[self._owner] / n
        centred = luck - luck.mean()
        slope = ((errors * centred).sum() / centred.square().sum()).nan_to_num(0).clamp(0, 1)
        return errors - slope * luck

    def _at_size(self, estimate: Callable[[Tensor, Tensor], Advice], n: int) -> Errors:
        likelihoods, errors, plain = [], [], []
        for part in self._parts():
            owner = self._owner[part]
            support = self.groups.complete_rows[self._picks[part, :n]]
            fit = estimate(support, owner)
            likelihoods.append(self._likelihood(fit, part))
            errors.append(self._mean_error(fit.mean, support, owner))
            plain.append(self._mean_error(support.mean(-2), support, owner))
        mean = self._steadied(torch.cat(errors), torch.cat(plain), n) if n else torch.cat(errors)
        return Errors(*(x.view(-1, len(self.index)).mean(0) for x in (torch.cat(likelihoods), mean)))

    @torch.no_grad()
    def advised(self, advice: Advice) -> Errors:
        """Of ``TestAndOptimize`` with ``advice`` for each of the groups. With no rows, the estimate is the advice."""
        estimator = estimator_for("joint", validate=False)

        def estimate(support: Tensor, owner: Tensor) -> Advice:
            own = take(advice, owner)
            own = for_estimator("joint", own, own)
            return estimator.optimize(place(support, own.mean.device), own) if support.shape[-2] else own

        columns = [self._at_size(estimate, n) for n in self.sizes]
        return Errors(*(torch.stack(x, -1) for x in zip(*columns, strict=True)))

    @torch.no_grad()
    def _advice_free(self, estimator: Callable[[Tensor], Advice]) -> Errors:
        singular = torch.full((len(self.index),), math.inf, dtype=torch.float64, device="cpu")
        columns = [
            self._at_size(lambda rows, _: estimator(rows), n).likelihood if n >= LEAST_FREE_ROWS else singular
            for n in self.sizes
        ]
        # These estimates take the plain mean, whose error is known.
        mean = self._variance[self.index, None] / torch.tensor(self.sizes, device="cpu")
        return Errors(torch.stack(columns, -1), mean.nan_to_num(math.inf, math.inf))

    def ledoit_wolf(self) -> Errors:
        """Of Ledoit–Wolf on standardised columns."""
        return self._advice_free(lambda rows: standardized_ledoit_wolf(rows, self._scales))

    def best_advice_free(self) -> Errors:
        """At each size, of the better of Ledoit–Wolf and this library's own estimate without advice."""
        first = self.ledoit_wolf()
        second = self._advice_free(lambda rows: fit_without_advice(rows, validate=False))
        is_better = second.likelihood.mean(0) < first.likelihood.mean(0)
        return Errors(second.likelihood.where(is_better, first.likelihood), first.mean)

    def advice_error(self, advice: Advice) -> Tensor:
        """The squared distance of each advised mean from its group's own, in the units of ``Errors.mean``."""
        return self._squares(take(advice, self.index).mean.detach().cpu() - self.groups.mean[self.index])
