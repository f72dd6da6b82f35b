"""A predictor whose weights all columns share."""

import copy
from typing import Any, Literal, NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_gaussadv.advice import Advice, TrustedAdvice
from torch_gaussadv.common.checks import require_finite
from torch_gaussadv.common.linalg import safe_divide, safe_root
from torch_gaussadv.common.seeding import seeded
from torch_gaussadv.common.tensors import as_tensor, constant, full_precision, place, precise
from torch_gaussadv.data.pooling import POOLED_RANK
from torch_gaussadv.effects.calibration import Calibration
from torch_gaussadv.effects.shrinkage import DEFAULT_WEIGHTS, component_variances, shrink
from torch_gaussadv.gaussians.covariance import Covariance
from torch_gaussadv.gaussians.low_rank import WIDEST_DENSE, LowRank, low_rank_or_matrix

from .calling import predict
from .networks import Predictor, spread

IN_FEATURES = "features"
# What the network sees of a cell, and of its column.
_CELL_INPUTS, _COLUMN_INPUTS = 2, 2
# The logarithms of a factor on the advised effect, and of one on the variance.
_OUTPUTS = 2
# Effects below this share of the typical one look alike.
_SMALL_EFFECT = 0.3
_MOST_LOG_FACTOR = 8
# The median of χ² with one degree of freedom.
_MEDIAN_SQUARE = 0.455
# The standard deviation of the first layer's weights at the start.
_FIRST_WEIGHT = 0.4
# Of a column's squared unit: where advice that has never erred starts.
_LEAST_VARIANCE = 1e-6


class Cells(NamedTuple):
    """The advised ``effects`` (..., d), the network's ``inputs`` (..., d, 2), and the ``features`` (..., p)."""

    effects: Tensor
    inputs: Tensor
    features: Tensor


def _size(x: Tensor, axis: int) -> Tensor:
    return safe_root(x.square().mean(axis, keepdim=True))


def _logarithm(size: Tensor) -> Tensor:
    return (size + _SMALL_EFFECT).log()


def _shrunk(offsets: Tensor, noise: Tensor) -> Tensor:
    """The advice keeps its own levels as far as the median column bears them out, unless a column refutes its own."""
    excess = ((offsets.square() / noise).median() / _MEDIAN_SQUARE - 1).clamp_min(0)
    variances, weights = component_variances(excess * noise, noise), constant(DEFAULT_WEIGHTS, noise)
    return shrink(offsets[:, None], variances, noise, weights.log()).effect


class SharedPredictor(Predictor):
    """One small network that refines the advice in every cell, and says how wrong the result may be.

    A hundred groups cannot train an output for each column, but with 300 columns they are 30,000 examples for this. An
    *effect* is an advised mean less its column's average. The network sees it, the typical size of the effects in its
    group and in its column, the column's level, and the features of both. So it can keep large effects and drop small
    ones, which one slope cannot. A product of the two kinds of features also predicts effects that no advice has.

    It starts at the best single slope, and ``loss="marginal"`` trains its uncertainty too.

    Args:
        n_features, dim: p, which may be 0, and d.
        advice: what it refines. A module from the features to means or to ``Advice`` is copied and frozen, and should
            not have been fitted to the groups that this one trains on. With ``"features"``, each group's p features are
            followed by its d advised means.
        column_features: (d, q), such as an embedding of each column's name.
        covariance: the form in which it advises the tasks' pooled covariance, up to a trained factor. ``"auto"`` is
            low-rank past 256 columns. With ``None``, that of the ``advice`` is passed on, if it has one.
        hidden: the width of the one hidden layer, which ``seed`` initialises.
    """

    architecture = "shared"
    advised_centre: Tensor
    offset: Tensor
    slope: Tensor
    typical_effect: Tensor
    error_variance: Tensor
    column_inputs: Tensor

    def __init__(
        self,
        n_features: int,
        dim: int,
        advice: nn.Module | Literal["features"] | None = None,
        *,
        column_features: Any = None,
        covariance: str | None = "auto",
        rank: int = POOLED_RANK,
        hidden: int = 8,
        seed: int = 0,
    ) -> None:
        if not (advice is None or isinstance(advice, nn.Module) or (isinstance(advice, str) and advice == IN_FEATURES)):
            raise TypeError(f"advice must be a module, {IN_FEATURES!r} or None, not {type(advice).__name__}")
        if n_features < 0 or hidden < 1:
            raise ValueError(f"need n_features ≥ 0 and hidden ≥ 1, not {n_features} and {hidden}")
        if covariance == "auto":
            covariance = "low_rank" if dim > WIDEST_DENSE else "full"
        super().__init__(n_features + dim * isinstance(advice, str), dim, 0, covariance, rank)
        columns = torch.zeros(dim, 0) if column_features is None else as_tensor(column_features, "column_features")
        if columns.ndim != 2 or len(columns) != dim:
            raise ValueError(f"column_features must have shape ({dim}, q), not {tuple(columns.shape)}")
        if not columns.is_meta:
            require_finite(columns, "column_features")
            columns = precise(columns.detach())
            columns = (columns - columns.mean(0)) / (spread(columns) * max(columns.shape[-1], 1) ** 0.5)
        n_columns = columns.shape[-1]
        self.config |= {"n_features": n_features, "n_column_features": n_columns, "hidden": hidden, "seed": seed}
        self.advice = copy.deepcopy(advice).requires_grad_(False).eval() if isinstance(advice, nn.Module) else advice
        self.calibration: Calibration | None = None
        del self.output

        generator = seeded(seed)

        def first_layer(*n_inputs: int) -> nn.Parameter:
            """To the hidden units, and then straight to the outputs, which start at zero."""
            drawn = _FIRST_WEIGHT * torch.randn(*n_inputs, hidden, generator=generator, device="cpu")
            return nn.Parameter(pad(torch.empty(drawn.shape).copy_(drawn), (0, _OUTPUTS)))

        self.of_cells = first_layer(_CELL_INPUTS)
        self.of_columns = first_layer(_COLUMN_INPUTS + n_columns)
        self.of_groups = first_layer(n_features)
        self.bias = first_layer()
        self.of_hidden = nn.Parameter(torch.zeros(hidden, _OUTPUTS))
        self.product = nn.Parameter(torch.zeros(n_features, 1 + n_columns))
        # DDP would wait for the gradient of an empty parameter too.
        has_head = self.head is not None
        self.log_scale = nn.Parameter(torch.zeros(int(has_head)), requires_grad=has_head)
        self.register_buffer("column_inputs", pad(columns.to(self.centre), (_COLUMN_INPUTS, 0)))
        for name in ("advised_centre", "offset"):
            self.register_buffer(name, torch.zeros(dim))
        self.register_buffer("error_variance", torch.ones(dim))
        for name in ("slope", "typical_effect"):
            self.register_buffer(name, torch.ones(()))

    def set_uncertainty(self, rank: int | None) -> None:
        """The shared weights give it, so there is no head for it."""

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        if isinstance(self.advice, nn.Module):
            self.advice.eval()
        return self

    def _advised(self, features: Tensor) -> Advice:
        dim = len(self.centre)
        if not isinstance(self.advice, nn.Module):
            return Advice(features[..., -dim:] if self.advice else features.new_zeros(*features.shape[:-1], dim))
        given = predict(self.advice, features)
        given = Advice(given) if isinstance(given, Tensor) else given
        if given[0].shape[-1:] != (dim,):
            raise ValueError(f"the advice must have means of shape (..., {dim}), not {tuple(given[0].shape)}")
        return given

    @torch.no_grad()
    def fit_scaling(
        self,
        features: Tensor,
        means: Tensor,
        covariances: Tensor | Covariance | None = None,
        n_independent: int | None = None,
        advised: Tensor | None = None,
    ) -> None:
        """As for ``Predictor``. ``advised`` (T, d) stands in for the advice's own means."""
        super().fit_scaling(features, means, covariances, n_independent)
        if isinstance(covariances, Covariance):
            deviations = place(covariances.variance.sqrt(), self.scale.device)
            self.scale.copy_(deviations.where(deviations > 0, self.scale))
        advised = self._advised(place(features, self.centre.device))[0] if advised is None else advised
        advised, means = (precise(place(x, self.centre.device)).expand(means.shape) for x in (advised, means))
        # From the first task, so that advice which all share has no effects at all.
        centre = advised[0] + (advised - advised[0]).mean(0)
        self.advised_centre.copy_(centre)
        effects, seen = (advised - centre) / self.scale, (means - means.mean(0)) / self.scale
        # At least its own standard error: a negative factor could undo a cross-fit, and so read the held-out rows.
        least = (effects * seen).norm()
        self.slope.copy_(safe_divide((effects * seen).sum().maximum(least), effects.square().sum()))
        errors = (seen - self.slope * effects).square().mean(0).clamp_min(_LEAST_VARIANCE)
        self.error_variance.copy_(errors)
        offsets = (means.mean(0) - centre) / self.scale
        self.offset.copy_(self.scale * _shrunk(offsets, errors.mean() / len(means)))
        typical = effects.square().mean().sqrt()
        self.typical_effect.copy_(typical.where(typical > 0, 1))
        sizes = _logarithm(_size(effects, 0)[0] / self.typical_effect)
        inputs = torch.stack([sizes, (self.advised_centre / self.scale).asinh()], -1)
        self.column_inputs[:, :_COLUMN_INPUTS] = inputs - inputs.mean(0)

    def cells(self, advised: Tensor, features: Tensor) -> Cells:
        """From the ``advised`` means (..., d), and the features as they are given."""
        count = len(self.of_groups)
        effects = ((advised - self.advised_centre) / self.scale).to(self.bias.dtype)
        relative = effects / self.typical_effect
        inputs = _logarithm(relative.abs()), _logarithm(_size(relative, -1)).expand_as(effects)
        own = self.standardized(features)[..., :count].to(effects.dtype) / max(count, 1) ** 0.5
        return Cells(effects, torch.stack(inputs, -1), own)

    def refine(self, cells: Cells) -> tuple[Tensor, Tensor]:
        """The means (..., d), and the variances of their errors."""
        of_groups = (cells.features @ self.of_groups)[..., None, :]
        first = cells.inputs @ self.of_cells + (self.column_inputs @ self.of_columns + self.bias) + of_groups
        hidden, direct = first.split([len(self.of_hidden), _OUTPUTS], -1)
        logs = hidden.tanh() @ self.of_hidden + direct
        on_effect, on_variance = (_MOST_LOG_FACTOR * (logs / _MOST_LOG_FACTOR).tanh()).exp().unbind(-1)
        product = cells.features @ self.product @ pad(self.column_inputs[:, _COLUMN_INPUTS:], (1, 0), value=1).mT
        effects = self.slope * on_effect * cells.effects + self.error_variance.sqrt() * product
        variances = self.scale.square() * self.error_variance * on_variance
        return self.advised_centre + self.offset + self.scale * effects, variances

    @full_precision
    def forward(self, features: Any) -> Advice:
        features = self._checked(features)
        given = self._advised(features)
        mean, variances = self.refine(self.cells(given[0], features))
        covariance = given[1]
        if self.head is not None:
            outputs = pad(self.log_scale, (0, self.head.n_outputs - 1))
            form = self.head(precise(outputs), precise(self.scale)).rounded(mean.dtype)
            covariance = low_rank_or_matrix(form.expand(mean.shape[:-1]))
        advice = TrustedAdvice(mean, covariance, uncertainty=with_variances(given, variances))
        return advice if self.calibration is None else self.calibration.of_prediction(advice)


def with_variances(advice: Advice, variances: Tensor) -> Tensor | LowRank:
    """An uncertainty with those ``variances``, and the correlations of the ``advice``'s own."""
    stated = getattr(advice, "uncertainty", None)
    if not isinstance(stated, LowRank):
        return variances
    ratio = variances / stated.variance
    return LowRank(stated.factor * ratio.sqrt()[..., None], stated.noise * ratio)
