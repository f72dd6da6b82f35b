"""The estimators as modules. They hold options and no fitted state."""

import dataclasses
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from . import paper
from .advice import Advice, Trust
from .common.labels import column_labels
from .common.tensors import as_matrix
from .estimate import Estimate
from .gaussians.low_rank import LowRank
from .learning.learner import Learner
from .learning.sources import Draw, Source
from .problems.options import Options
from .problems.pipeline import optimize, run

_OPTION_NAMES = tuple(field.name for field in dataclasses.fields(Options))
_LOW_RANK_PARTS = ("covariance_factor", "covariance_diagonal")


class _Estimator(nn.Module):
    # Or pytest would collect the subclasses from users' test files.
    __test__ = False
    kind: ClassVar[str]

    def __init__(self, paper_options: dict[str, Any], **options: Any) -> None:
        super().__init__()
        known = options.get("covariance")
        if known is not None and not isinstance(known, LowRank):
            options["covariance"] = as_matrix(known, "covariance")
            options["covariance_columns"] = column_labels(known)
        for name, value in options.items():
            self._keep(name, value)
        self.paper_options = {name: value for name, value in paper_options.items() if value is not None}
        if self.options.method != "paper" and self.paper_options:
            raise ValueError(f"{next(iter(self.paper_options))}= only applies to method='paper'")
        paper.Settings(**self.paper_options).check(self.kind)

    def _keep(self, name: str, value: Any) -> None:
        if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
            self.register_buffer(name, value)
        else:
            setattr(self, name, value)

    def _settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _OPTION_NAMES if hasattr(self, name)}

    @property
    def options(self) -> Options:
        return Options(**self._settings())

    def _fits_a_graph(self, samples: Any, weights: Any) -> bool:
        """Checks, gaps, weights and the SDP's iterations depend on values that a graph cannot read."""
        reads_values = self.validate or self.allow_missing or self.robust or self.method in ("sdp", "paper")
        return isinstance(samples, Tensor) and weights is None and not reads_values

    def forward(self, samples: Any, advice: Any, *, trust: Trust | None = None, weights: Any = None) -> Estimate:
        """Estimate from a fixed set of ``samples``: rows of shape (..., n, d), or ``Moments``.

        A row of weight w in ``weights`` (..., n) counts as w rows.

        Results follow the samples' device and dtype. Half precision gives float32, and integers the default dtype.
        NumPy arrays, lists, and pandas, polars and Arrow tables work too, and a list of tables of unequal length is a
        batch. Masked and NA entries count as NaN.

        Labels are matched by name on every axis, and results follow the samples' order. Where the names differ, they
        are matched by position, with a warning.

        An advised covariance may be given as variances, (d,) or (..., d). A square array is always a matrix, so give
        the variances of exactly d problems as a ``Normal``: any Gaussian of ``torch.distributions`` serves as advice.

        The advice may have fewer batch axes than the samples but not more, because that is what swapped arguments look
        like. To try several advices on one set of samples, pass ``samples[None]``. Singular advice is repaired with a
        warning, by raising its diagonal by 0.1%, and a variance of zero to 0.1% of a usual one. Asymmetric or
        indefinite advice is refused.

        Bad input raises ``ValueError`` or ``TypeError``, with the argument and the place.
        """
        options = self.options
        if options.method != "paper":
            return run(options, samples, advice, trust, weights)
        if weights is not None:
            raise ValueError("method='paper' takes no weights")
        return paper.run_on_samples(options, paper.Settings(**self.paper_options), samples, advice)

    def optimize(self, samples: Any, advice: Any, *, trust: Trust | None = None, weights: Any = None) -> Advice:
        """The mean and covariance of ``forward`` without the work of certifying them, as for a training loss.

        With ``validate=False`` and a tensor of complete rows, ``torch.compile(fullgraph=True)`` takes it, forward and
        backward. See docs/devices.md.
        """
        if torch.compiler.is_compiling() and self._fits_a_graph(samples, weights):
            from .problems.in_graph import optimize_in_graph

            return optimize_in_graph(self._settings(), samples, advice, trust)
        options = self.options
        if options.method == "paper":
            estimate = self(samples, advice, weights=weights)
            return Advice(estimate.mean, None if self.kind == "mean" else estimate.covariance)
        return optimize(options, samples, advice, trust, weights)

    def learn(self, draw: Draw, advice: Any, *, max_samples: int | None = None, trust: Trust | None = None) -> Estimate:
        """Draw until the estimate is certified within ε with probability 1 − δ, whatever the advice.

        ``draw(n)`` returns n fresh rows (..., n, d) or their ``Moments``. If it runs dry, or ``max_samples`` is
        reached, the result is the best estimate so far with the bound that it has earned.

        A source is dry once it returns fewer rows than asked or ``None``, or raises ``StopIteration``. Rows are asked
        for in chunks of at most four million numbers.
        """
        if max_samples is not None and not max_samples >= 1:
            raise ValueError(f"max_samples must be at least 1, not {max_samples}")
        options = self.options
        if options.method == "paper":
            return paper.run_on_source(options, paper.Settings(**self.paper_options), draw, advice, max_samples)
        learner = Learner(options, advice, trust)
        source = Source(draw, learner.dim)
        limit = int(min(learner.schedule.cap, max_samples or learner.schedule.cap))
        while not (learner.done or source.dry or learner.n_samples == limit):
            for chunk in source.chunks(min(learner.n_next, limit - learner.n_samples)):
                learner.feed(chunk, columns=source.columns)
                if learner.done:
                    break
        return learner.estimate()

    def learner(self, advice: Any, *, trust: Trust | None = None) -> Learner:
        """``learn`` one step at a time, with saving and resuming."""
        return Learner(self.options, advice, trust)

    def extra_repr(self) -> str:
        return f"epsilon={self.epsilon}, delta={self.delta}, method={self.method!r}"


class TestAndOptimizeMean(_Estimator):
    """The mean of a Gaussian with known covariance, from samples (..., n, d) and an advised mean (..., d).

    Args:
        epsilon: the total variation at which advice is accepted and ``learn`` stops.
        delta: the probability with which a bound may fail.
        method: ``"blend"``, which averages many corrections; ``"lasso"``, one projection; or ``"paper"``.
        covariance: the known covariance: one variance, d variances, (..., d, d) or ``LowRank``; I by default.
            It is in the ``state_dict``, and follows ``to``.
        radius: of the ℓ1 ball of ``"lasso"``, in whitened units. The default is chosen from the data.
        allow_missing: NaN marks a missing cell. A row of NaN alone is no row, so it pads a short group.
        robust: give no weight to rows that lie far outside the others.
        validate: ``False`` skips the checks of values and the warnings, which wait for the device. Shapes are still
            checked, and a failed check of the rows still voids the bound.
        eta, block_size, alpha: η, k and α of ``"paper"``.
    """

    kind = "mean"

    def __init__(
        self,
        *,
        epsilon: float = 0.1,
        delta: float = 0.05,
        method: str = "blend",
        covariance: Any = None,
        radius: Tensor | float | None = None,
        allow_missing: bool = False,
        robust: bool = False,
        validate: bool = True,
        eta: float | None = None,
        block_size: int | None = None,
        alpha: float | None = None,
    ) -> None:
        super().__init__(
            {"eta": eta, "block_size": block_size, "alpha": alpha},
            epsilon=epsilon,
            delta=delta,
            method=method,
            covariance=covariance,
            radius=radius,
            allow_missing=allow_missing,
            robust=robust,
            validate=validate,
        )

    def __setattr__(self, name: str, value: Any) -> None:
        """A module moves and stores only tensors, so a ``LowRank`` is kept as its two."""
        if name != "covariance":
            return super().__setattr__(name, value)
        if hasattr(self, _LOW_RANK_PARTS[0]):
            for part in _LOW_RANK_PARTS:
                delattr(self, part)
        if not isinstance(value, LowRank):
            return super().__setattr__(name, value)
        if hasattr(self, name):
            delattr(self, name)
        for part, tensor in zip(_LOW_RANK_PARTS, (value.factor, value.noise), strict=True):
            self._keep(part, tensor)

    def __getattr__(self, name: str) -> Any:
        if name == "covariance" and hasattr(self, _LOW_RANK_PARTS[0]):
            return LowRank(*(getattr(self, part) for part in _LOW_RANK_PARTS))
        return super().__getattr__(name)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Older pickles hold a ``LowRank`` as a plain attribute."""
        super().__setstate__(state)
        if isinstance(known := state.get("covariance"), LowRank):
            self.covariance = known

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        """Older ones hold no ``LowRank``, and leave this module's as it is."""
        if hasattr(self, _LOW_RANK_PARTS[0]) and not any(name.startswith(f"{prefix}covariance") for name in state_dict):
            state_dict = state_dict | {prefix + part: getattr(self, part) for part in _LOW_RANK_PARTS}
        super()._load_from_state_dict(state_dict, prefix, *args)


class TestAndOptimizeCovariance(_Estimator):
    """The covariance of a Gaussian, from samples (..., n, d) and an advised covariance (..., d, d).

    The estimate's mean is the empirical one. Other arguments are as for ``TestAndOptimizeMean``.

    Args:
        method: ``"blend"``, ``"sdp"``, ``"paper"``, or ``"diagonal"``, which fits only the variances, in O(nd). That
            reads only the advised variances, and certifies nothing. Its ``optimize`` gives a ``LowRank`` of rank 0.
        assume_centered: the mean is known to be zero.
        solver: of the SDP, ``"native"`` or ``"cvxpylayers"``. ``"blend"`` solves none.
        radius, floor: the constraints of ``"sdp"``, in whitened units. The defaults are chosen from the data.
    """

    kind = "covariance"

    def __init__(
        self,
        *,
        epsilon: float = 0.1,
        delta: float = 0.05,
        method: str = "blend",
        assume_centered: bool = False,
        solver: str = "native",
        radius: Tensor | float | None = None,
        floor: Tensor | float | None = None,
        allow_missing: bool = False,
        robust: bool = False,
        validate: bool = True,
        eta: float | None = None,
        block_size: int | None = None,
        alpha: float | None = None,
    ) -> None:
        shared = {"epsilon": epsilon, "delta": delta, "method": method, "validate": validate}
        shared |= {"allow_missing": allow_missing, "robust": robust}
        paper_options = {"eta": eta, "block_size": block_size, "alpha": alpha}
        super().__init__(
            paper_options, assume_centered=assume_centered, solver=solver, radius=radius, floor=floor, **shared
        )


class TestAndOptimize(_Estimator):
    """Both mean and covariance, from samples (..., n, d) and ``Advice(mean, covariance)``: the one for real data.

    Arguments are as for ``TestAndOptimizeCovariance``, and ``mean_radius`` is the radius of the mean under ``"sdp"``.
    """

    kind = "joint"

    def __init__(
        self,
        *,
        epsilon: float = 0.1,
        delta: float = 0.05,
        method: str = "blend",
        solver: str = "native",
        radius: Tensor | float | None = None,
        mean_radius: Tensor | float | None = None,
        floor: Tensor | float | None = None,
        allow_missing: bool = False,
        robust: bool = False,
        validate: bool = True,
        eta: float | None = None,
        block_size: int | None = None,
        alpha: float | None = None,
    ) -> None:
        shared = {"epsilon": epsilon, "delta": delta, "method": method, "validate": validate}
        shared |= {"allow_missing": allow_missing, "robust": robust}
        paper_options = {"eta": eta, "block_size": block_size, "alpha": alpha}
        super().__init__(paper_options, solver=solver, radius=radius, mean_radius=mean_radius, floor=floor, **shared)


def estimator_for(kind: str, **options: Any) -> _Estimator:
    """The module for ``"mean"``, ``"covariance"`` or ``"joint"``."""
    Options(kind)
    return {cls.kind: cls for cls in (TestAndOptimizeMean, TestAndOptimizeCovariance, TestAndOptimize)}[kind](**options)
