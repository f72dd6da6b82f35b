"""Checks of arguments, with messages that name the argument and the place."""

from torch import Tensor

MAX_COVARIANCE_DIM = 4096


def first_index(mask: Tensor) -> tuple[int, ...]:
    return tuple(mask.nonzero()[0].tolist())


def batch_place(mask: Tensor) -> str:
    """Name the first problem that ``mask`` marks, for a message."""
    return f" at batch index {first_index(mask)}" if mask.ndim else ""


def require(ok: Tensor, message: str) -> None:
    """Raise ``ValueError`` unless ``ok`` holds for every problem. ``{}`` in the message stands for the place."""
    if not ok.all():
        raise ValueError(message.format(batch_place(~ok)))


def require_finite(x: Tensor, name: str) -> None:
    # A sum is one pass without a mask; only a failure pays for the search.
    if x.detach().sum().isfinite():
        return
    bad = ~x.isfinite()
    if bad.any():
        index = first_index(bad)
        raise ValueError(f"{name} must be finite, but holds {'NaN' if x[index].isnan() else 'inf'} at index {index}")


def require_probability(value: float, name: str) -> None:
    if not 0 < value < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, not {value}")


def require_choice(value: str, choices: tuple[str, ...], name: str) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def require_covariance_dim(dim: int) -> None:
    if dim > MAX_COVARIANCE_DIM:
        raise ValueError(
            f"a covariance of dimension {dim:,} is past the limit of {MAX_COVARIANCE_DIM:,}. Rows must be samples and "
            "columns coordinates; for the mean alone use TestAndOptimizeMean, or Moments with scatter=False"
        )
