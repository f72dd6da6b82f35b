"""Read and check what the caller passed."""

from typing import Any

import torch
from torch import Tensor

from ..advice import Advice, Trust
from ..common.checks import require
from ..common.tensors import as_tensor
from ..moments import Moments


def read_samples(samples: Any) -> Tensor | Moments:
    return samples if isinstance(samples, Moments) else as_tensor(samples, "samples")


def require_fit(samples: Tensor | Moments, name: str, shape: torch.Size, event_axes: int) -> None:
    """An argument may be shared, but has no batch axis that the samples lack: that is how a swap looks."""
    if isinstance(samples, Moments):
        own, described = (*samples.batch_shape, 0, samples.dim), samples.describe()
    else:
        own, described = tuple(samples.shape), f"samples of shape {tuple(samples.shape)}"
    split = len(shape) - event_axes
    batch, event = shape[:split], shape[split:]
    fits = len(own) >= 2 and 0 <= split <= len(own) - 2 and own[-1] > 0 and all(size == own[-1] for size in event)
    if not (fits and all(a == b or 1 in (a, b) for a, b in zip(batch[::-1], own[-3::-1], strict=False))):
        raise ValueError(
            f"{described} do not fit {name} of shape {tuple(shape)}: expected (..., n, d) and "
            f"({', '.join(['...', *'d' * event_axes])}). The samples come first, with one sample a row"
        )


def require_usable(moments: Moments, validate: bool) -> None:
    if validate:
        ok = moments.fold_mean.isfinite().flatten(-2).all(-1)
        if moments.fold_scatter is not None:
            largest = moments.fold_scatter.sum(-3).abs().amax((-2, -1)) / moments.count.clamp_min(1)
            ok = ok & (largest < torch.finfo(moments.dtype).max / 16)
        require(ok, f"the moments of the samples hold NaN or inf{{}}, or overflow {moments.dtype}")
        require(moments.count > 0, "there are no samples (n = 0){}")


def unpack_advice(kind: str, advice: Any, trust: Trust | None) -> tuple[Any, Any, Trust | None]:
    """The advised mean and covariance that this kind of estimator reads, and the trust."""
    if trust is None:
        trust = getattr(advice, "trust", None)
    if kind == "joint":
        if not (isinstance(advice, tuple) and len(advice) == 2 and all(part is not None for part in advice)):
            shape = f" of shape {tuple(advice.shape)}" if hasattr(advice, "shape") else ""
            raise ValueError(
                f"TestAndOptimize takes (samples, Advice(mean, covariance)) with both parts, but the advice is "
                f"{type(advice).__name__}{shape}"
            )
        return advice[0], advice[1], trust
    if isinstance(advice, Advice):
        advice = getattr(advice, kind)
    if advice is None:
        raise ValueError(f"the advice has no {kind}")
    return (advice, None, trust) if kind == "mean" else (None, advice, trust)
