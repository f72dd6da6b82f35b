"""The episodes that training and evaluation read."""

from typing import Any

import torch
from torch import Tensor

from ..advice import Advice, Trust, TrustedAdvice
from ..common.tensors import place, precise
from ..gaussians.covariance import Covariance, Full
from ..gaussians.gaussian import Gaussian
from ..gaussians.low_rank import LowRank, low_rank_or_matrix
from ..gaussians.whitening import Whitening
from .moments import Moments


def _take_part(part: Any, index: Any, event_axes: int) -> Any:
    if isinstance(part, Full) and part.ndim > 2:
        return Full.whitened_by(Whitening(*(x[index] for x in vars(part.whitening).values())))
    if isinstance(part, Covariance) and part.ndim > 2:
        return part.expand(part.shape[:-2]).map(lambda x: x[index])
    return part[index] if isinstance(part, Tensor) and part.ndim > event_axes else part


def take(advice: Advice, index: Any) -> TrustedAdvice:
    """The advice of the tasks at ``index``, with all that it carries. A part that all tasks share stays as it is."""
    trust = getattr(advice, "trust", None)
    return TrustedAdvice(
        _take_part(advice.mean, index, 1),
        _take_part(advice.covariance, index, 2),
        None if trust is None else Trust(*(_take_part(entry, index, 0) for entry in trust)),
        getattr(advice, "errors", None),
        getattr(advice, "columns", None),
        _take_part(getattr(advice, "uncertainty", None), index, 1),
    )


def take_columns(advice: Advice, places: list[int]) -> Advice:
    """The advice for the columns at ``places``. A calibration holds for its columns in any order, but not for some."""
    uncertainty = getattr(advice, "uncertainty", None)
    if uncertainty is not None:
        uncertainty = uncertainty.select(places) if isinstance(uncertainty, LowRank) else uncertainty[..., places]
    if advice.covariance is None:
        mean = advice.mean[..., places]
        return Advice(mean) if uncertainty is None else TrustedAdvice(mean, uncertainty=uncertainty)
    errors = getattr(advice, "errors", None)
    errors = errors.reordered(places) if errors is not None and len(places) == errors.dim else None
    gaussian = Gaussian.of(advice).reordered(places)
    covariance = low_rank_or_matrix(gaussian.covariance)
    return TrustedAdvice(gaussian.mean, covariance, getattr(advice, "trust", None), errors, uncertainty=uncertainty)


class Episodes:
    """A batch of tasks, each with a few samples to estimate from and a Gaussian to be judged against.

    Attributes:
        kind: what is learned: ``"mean"``, ``"covariance"`` or ``"joint"``.
        features: (T, p).
        support: the few samples.
        target: the truth, or the moments of all of a group's rows.
        query: the truth, or the moments of the group's rows outside the support.
    """

    # No dataclass: Lightning would take one apart and cast the moments to the training precision.
    def __init__(self, kind: str, features: Tensor, support: Moments, target: Advice, query: Advice) -> None:
        self.kind, self.features, self.support, self.target, self.query = kind, features, support, target, query

    def __len__(self) -> int:
        return len(self.features)

    @property
    def dim(self) -> int:
        return self.support.dim

    def __getitem__(self, index: Any) -> "Episodes":
        return Episodes(
            self.kind, self.features[index], self.support[index], take(self.target, index), take(self.query, index)
        )

    def to(self, device: torch.device | str, **_: Any) -> "Episodes":
        target, query = self.target.to(device), self.query.to(device)
        return Episodes(self.kind, place(self.features, device), self.support.to(device), target, query)


class RowEpisodes:
    """Episodes that keep their rows, for wide groups and for held-out scores. Weights of 0 pad the shorter ones.

    Attributes:
        support, query: (T, n, d) and (T, m, d), different rows of one group.
        mean: (T, d), of all of that group's rows.
    """

    kind = "joint"

    def __init__(
        self,
        features: Tensor,
        support: Tensor,
        support_weights: Tensor,
        query: Tensor,
        query_weights: Tensor,
        mean: Tensor,
    ) -> None:
        self.features = features
        self.support = support
        self.support_weights = support_weights
        self.query = query
        self.query_weights = query_weights
        self.mean = mean

    def __len__(self) -> int:
        return len(self.features)

    @property
    def dim(self) -> int:
        return self.mean.shape[-1]

    def __getitem__(self, index: Any) -> "RowEpisodes":
        return RowEpisodes(**{name: tensor[index] for name, tensor in vars(self).items()})

    def to(self, device: torch.device | str, **_: Any) -> "RowEpisodes":
        return RowEpisodes(**{name: place(tensor, device) for name, tensor in vars(self).items()})

    def query_average(self, values: Tensor) -> Tensor:
        """The weighted mean of ``values`` (T, m), one for each query row."""
        weights = self.query_weights
        return (values * weights).where(weights > 0, 0).sum(-1) / weights.sum(-1)

    def loss(self, gaussian: Gaussian) -> Tensor:
        """The negative log-likelihood per query row, (T,)."""
        return -self.query_average(gaussian.log_prob(precise(self.query)))
