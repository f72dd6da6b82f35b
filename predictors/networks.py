"""The constant, linear and MLP predictors."""

import inspect
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_gaussadv.advice import Advice, TrustedAdvice
from torch_gaussadv.common.checks import require_choice, require_covariance_dim, require_finite
from torch_gaussadv.common.linalg import compose, decompose, eye_like, outer
from torch_gaussadv.common.seeding import seeded
from torch_gaussadv.common.tensors import as_tensor, place, precise, result_dtype, without_autocast
from torch_gaussadv.gaussians.covariance import Covariance, Full
from torch_gaussadv.gaussians.low_rank import WIDEST_DENSE, LowRank, independent_columns, low_rank_or_matrix

from .heads import HEADS, UncertaintyHead, on_diagonal

_TASKS_FOR_FULL_PACE = 200
# A column that is constant within every task gets this share of its spread between tasks as its unit.
_CONSTANT_SCALE = 1e-3
# Keeps the pooled correlation matrix definite where columns depend on each other.
_RIDGE = 1e-5
# The share of the rows' covariance that is added to the means', so that the mean can move where no two tasks differ.
_UNSEEN_DIRECTIONS = 1e-3
_BIAS_DEVIATION = 0.5
# A full head has d² / 2 outputs, which past this many columns take gigabytes to train.
_WIDEST_FULL = 512


def _blank_linear(n_inputs: int, n_outputs: int) -> nn.Linear:
    """All zero, and made without touching the global random generator."""
    layer = nn.Linear(1, 1, device="meta")
    layer.in_features, layer.out_features = n_inputs, n_outputs
    layer.weight = nn.Parameter(torch.zeros(n_outputs, n_inputs))
    layer.bias = nn.Parameter(torch.zeros(n_outputs))
    return layer


def spread(x: Tensor) -> Tensor:
    """Each column's standard deviation, or 1 if it has none."""
    # Without features there are no columns, of which torch would warn.
    deviation = (x - x[0]).std(0, correction=0) if x.numel() else x[0]
    return deviation.where(deviation > 0, 1)


def _pooled(covariances: Tensor | Covariance | None, means: Tensor) -> Covariance:
    if isinstance(covariances, Covariance):
        return covariances.map(lambda x: precise(place(x, means.device)))
    if covariances is not None:
        return Full(precise(place(covariances, means.device)).mean(0))
    dim = means.shape[-1]
    return Full(eye_like(means)) if dim <= WIDEST_DENSE else independent_columns(means.new_ones(dim))


def _standardized(within: Covariance, otherwise: Tensor) -> tuple[Tensor, Covariance]:
    """The standard deviations, with ``otherwise`` in place of zeros, and the correlations."""
    scale = within.variance.sqrt().where(within.variance > 0, otherwise)
    if isinstance(within, LowRank):
        return scale, LowRank(within.factor / scale[:, None], within.noise / scale.square() + _RIDGE)
    return scale, Full(within.dense() / outer(scale) + _RIDGE * eye_like(scale))


class Predictor(nn.Module):
    """The pooled answer plus a learned correction, which starts at zero.

    ``fit_scaling`` sets the pooled answer and the units of features and targets; training calls it, and on real
    groups then starts it at a ridge regression. Weight decay regularises toward the pooled answer.

    The pooled answer is the average of the tasks' means and of their covariances. In a loop of your own, call
    ``fit_scaling`` first. With under 200 independent tasks the covariance moves more slowly than the mean, so that it
    does not overfit first. The advice is positive definite for any weights. Past 256 columns, a low-rank or diagonal
    head hands over a ``LowRank`` in place of a matrix.

    Training by the marginal loss adds a head for ``uncertainty``, which the advice then carries. ``load_state_dict``
    adds or drops that head to suit the weights.

    Args:
        n_features: p.
        dim: d.
        covariance: ``"diagonal"``, ``"low_rank"`` (plus diagonal), ``"full"``, or ``None`` for the mean alone.
            ``"auto"`` is ``"full"`` up to 512 columns, and ``"low_rank"`` beyond.
        rank: of ``"low_rank"``.
    """

    architecture: str
    feature_mean: Tensor
    feature_scale: Tensor
    centre: Tensor
    scale: Tensor
    mean_basis: Tensor
    scaled: Tensor
    uncertainty: UncertaintyHead | None
    # Whether it was made with covariance="auto".
    has_auto_head = False

    def __init__(self, n_features: int, dim: int, width: int, covariance: str | None, rank: int) -> None:
        super().__init__()
        if n_features < 0 or dim < 1 or rank < 1:
            raise ValueError(f"need n_features ≥ 0, dim ≥ 1 and rank ≥ 1, not {n_features}, {dim} and {rank}")
        if covariance == "auto":
            self.has_auto_head = True
            covariance = "full" if dim <= _WIDEST_FULL else "low_rank"
        if covariance is not None:
            require_choice(covariance, ("auto", *HEADS), "covariance")
        if covariance == "full":
            require_covariance_dim(dim)
        self.config: dict[str, Any] = {"n_features": n_features, "dim": dim, "covariance": covariance, "rank": rank}
        self.body: nn.Module = nn.Identity()
        self.width = width
        self.uncertainty = None
        self.head = None if covariance is None else HEADS[covariance](dim, rank)
        self.output = _blank_linear(width, dim + (0 if self.head is None else self.head.n_outputs))
        self.register_buffer("feature_mean", torch.zeros(n_features))
        self.register_buffer("feature_scale", torch.ones(n_features))
        self.register_buffer("centre", torch.zeros(dim))
        self.register_buffer("scale", torch.ones(dim))
        by_matrix = covariance == "full" or (covariance is not None and dim <= WIDEST_DENSE)
        self.register_buffer("mean_basis", on_diagonal(1, dim, dim) if by_matrix else torch.ones(dim))
        self.register_buffer("scaled", torch.tensor(False))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        # Earlier releases lacked these.
        if not hasattr(self, "uncertainty"):
            self.width, self.uncertainty = self.output.in_features, None

    def set_uncertainty(self, rank: int | None) -> None:
        """Have a head for uncertainty whose factor has that ``rank``, or none. One that suits is kept."""
        if rank == self.config.get("uncertainty_rank"):
            return
        self.config.pop("uncertainty_rank", None)
        self.uncertainty = None
        if rank is not None:
            self.config["uncertainty_rank"] = rank
            self.uncertainty = UncertaintyHead(self.width, len(self.centre), rank).to(self.centre)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        if f"{prefix}centre" in state_dict:
            factor = state_dict.get(f"{prefix}uncertainty.factor")
            self.set_uncertainty(None if factor is None else factor.shape[-1])
        # Release 0.1.0 kept a matrix here at any width.
        stored = state_dict.get(f"{prefix}mean_basis")
        if stored is not None and self.mean_basis.ndim == 1 and stored.shape == self.mean_basis.shape * 2:
            self.mean_basis = self.mean_basis.new_empty(stored.shape)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    @torch.no_grad()
    def fit_scaling(
        self,
        features: Tensor,
        means: Tensor,
        covariances: Tensor | Covariance | None = None,
        n_independent: int | None = None,
    ) -> None:
        """Take units and the pooled answer from tasks: features (T, p), means (T, d) and covariances (T, d, d).

        For wide rows, give the tasks' pooled covariance as one ``LowRank``.
        The fewer of the tasks are independent (all by default), the closer the covariance stays to the pooled one.
        """
        if features.shape[1:] != self.feature_mean.shape or means.shape[1:] != self.centre.shape:
            raise ValueError(
                f"the predictor maps {len(self.feature_mean)} features to dimension {len(self.centre)}, but the tasks "
                f"have features of shape {tuple(features.shape)} and means of shape {tuple(means.shape)}"
            )
        features, means = (precise(place(x, self.centre.device)) for x in (features, means))
        self.feature_mean.copy_(features.mean(0))
        self.feature_scale.copy_(spread(features))
        self.centre.copy_(means.mean(0))
        self.scaled.fill_(True)
        if self.head is None:
            self.scale.copy_(spread(means))
            return
        scale, correlation = _standardized(_pooled(covariances, means), _CONSTANT_SCALE * spread(means))
        self.scale.copy_(scale)
        self.head.start_at(correlation)
        # With few tasks the covariance's many outputs would overfit, and stop training, before the mean is learned.
        self.head.pace.fill_(min((n_independent or len(means)) / _TASKS_FOR_FULL_PACE, 1))
        # Corrections of the mean move most easily along the directions in which the tasks differ.
        offsets = (means - means.mean(0)) / scale
        if self.mean_basis.ndim == 1:
            self.mean_basis.copy_((offsets.square().mean(0) + _UNSEEN_DIRECTIONS).sqrt())
            return
        values, vectors = decompose(offsets.mT @ offsets / len(means) + _UNSEEN_DIRECTIONS * correlation.dense())
        self.mean_basis.copy_(compose(vectors, values.clamp_min(0).sqrt()))

    def standardized(self, features: Tensor) -> Tensor:
        return (features - self.feature_mean.to(features.device)) / self.feature_scale.to(features.device)

    def with_head(self, **head: Any) -> "Predictor":
        """An unscaled predictor with this one's hidden layers, and another ``covariance`` or ``rank``."""
        config = self.config | head | {"uncertainty_rank": None}
        predictor = build_predictor(self.architecture, **config).to(self.centre.dtype)
        predictor.body.load_state_dict(self.body.state_dict())
        return predictor

    @property
    def is_blank(self) -> bool:
        """Whether it has a last layer that sees the features, and is neither scaled nor trained."""
        if self.scaled or not hasattr(self, "output") or not isinstance(self.body, nn.Identity | _Skip):
            return False
        return self.output.in_features >= len(self.feature_mean) and not self.output.weight.any()

    @torch.no_grad()
    def start_at(self, centre: Tensor, mean: Tensor, scales: Tensor | None = None, shape: Tensor | None = None) -> None:
        """Give a predictor that was just scaled slopes on the k inputs of its last layer, about their ``centre`` (k,).

        Those of the ``mean`` and of the log variances (``scales``) are (k, d), and the others for the head's ``shape``.
        """
        scale, basis = (precise(x.cpu()) for x in (self.scale, self.mean_basis))
        weights = mean / scale / basis if basis.ndim == 1 else mean / scale @ torch.linalg.pinv(basis)
        if self.head is not None and scales is not None:
            weights = torch.cat([weights, self.head.outputs_for(scales, shape)], -1)
        self.output.weight[: weights.shape[-1]].copy_(weights.mT)
        self.output.bias[: weights.shape[-1]].copy_(-centre @ weights)

    def _checked(self, features: Any) -> Tensor:
        features = as_tensor(features, "features", self.centre.device)
        if features.shape[-1:] != self.feature_mean.shape:
            raise ValueError(f"features must have shape (..., {len(self.feature_mean)}), not {tuple(features.shape)}")
        require_finite(features, "features")
        return features

    def _outputs(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """Those of the last layer, and its inputs, which the uncertainty reads too."""
        hidden = self.body(self.standardized(features).to(self.output.weight.dtype))[..., : self.width]
        return self.output(hidden), hidden

    def _mean(self, outputs: Tensor) -> Tensor:
        dtype = torch.promote_types(result_dtype(outputs), self.centre.dtype)
        shift, basis = outputs[..., : len(self.centre)].to(dtype), self.mean_basis.to(dtype)
        return self.centre + self.scale * (basis * shift if basis.ndim == 1 else shift @ basis)

    def _for_covariance(self, outputs: Tensor) -> Tensor:
        return outputs[..., len(self.centre) :]

    @without_autocast
    def mean_and_hidden(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """The advised mean and the uncertainty's inputs, without the work for a covariance."""
        outputs, hidden = self._outputs(self._checked(place(features, self.centre.device)))
        return self._mean(outputs), hidden

    def forward(self, features: Any) -> Advice:
        return self._advise(*self._outputs(self._checked(features)))

    @without_autocast
    def _advise(self, outputs: Tensor, hidden: Tensor) -> Advice:
        mean, covariance = self._mean(outputs), None
        if self.head is not None:
            form = self.head(precise(self._for_covariance(outputs)), precise(self.scale))
            covariance = low_rank_or_matrix(form.rounded(mean.dtype))
        if self.uncertainty is None:
            return Advice(mean, covariance)
        return TrustedAdvice(mean, covariance, uncertainty=self.uncertainty(hidden))


class ConstantPredictor(Predictor):
    """The pooled baseline: it ignores the features."""

    architecture = "constant"

    def __init__(self, n_features: int, dim: int, *, covariance: str | None = "auto", rank: int = 4) -> None:
        super().__init__(n_features, dim, 0, covariance, rank)


class LinearPredictor(Predictor):
    """The correction is linear in the features."""

    architecture = "linear"

    def __init__(self, n_features: int, dim: int, *, covariance: str | None = "auto", rank: int = 4) -> None:
        super().__init__(n_features, dim, n_features, covariance, rank)


class _Skip(nn.Sequential):
    """Pass the input along beside the layers' output, so that a linear trend is easy and extrapolates."""

    def forward(self, x: Tensor) -> Tensor:
        hidden = super().forward(x)
        return torch.cat([x.to(hidden.dtype), hidden], -1)


def tanh_layers(n_features: int, hidden: Sequence[int], seed: int) -> nn.Module:
    """Random layers of those widths, which give the features and then the last layer's units."""
    generator = seeded(seed)
    layers = list[nn.Module]()
    for n_inputs, n_outputs in zip((n_features, *hidden), hidden, strict=False):
        layer = _blank_linear(n_inputs, n_outputs)
        for parameter, size in ((layer.weight, max(n_inputs, 1) ** -0.5), (layer.bias, _BIAS_DEVIATION)):
            parameter.data.copy_(size * torch.randn(parameter.shape, generator=generator, device="cpu"))
        layers += [layer, nn.Tanh()]
    return _Skip(*layers)


class MLPPredictor(Predictor):
    """The correction is linear in the features and in the last of the ``hidden`` layers. ``seed`` initialises them."""

    architecture = "mlp"

    def __init__(
        self,
        n_features: int,
        dim: int,
        *,
        covariance: str | None = "auto",
        rank: int = 4,
        hidden: Sequence[int] = (64,),
        seed: int = 0,
    ) -> None:
        if not hidden or min(hidden) < 1:
            raise ValueError(f"hidden must list at least one positive width, not {hidden}")
        super().__init__(n_features, dim, n_features + hidden[-1], covariance, rank)
        self.config |= {"hidden": list(hidden), "seed": seed}
        self.body = tanh_layers(n_features, hidden, seed)


ARCHITECTURES: dict[str, Any] = {cls.architecture: cls for cls in (ConstantPredictor, LinearPredictor, MLPPredictor)}


def build_predictor(architecture: str, *, uncertainty_rank: int | None = None, **config: Any) -> Predictor:
    """A ``"constant"``, ``"linear"`` or ``"mlp"`` predictor from its constructor's arguments, or from a ``config``."""
    require_choice(architecture, tuple(ARCHITECTURES), "architecture")
    predictor = ARCHITECTURES[architecture](**config)
    predictor.set_uncertainty(uncertainty_rank)
    return predictor


def takes_seed(architecture: str) -> bool:
    return "seed" in inspect.signature(ARCHITECTURES[architecture]).parameters
