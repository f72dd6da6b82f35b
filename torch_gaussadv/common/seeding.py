"""Random numbers from generators of our own, which leave the global one alone."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .tensors import working_dtype


def seeded(seed: int = 0, device: torch.device | str = "cpu") -> torch.Generator:
    return torch.Generator(device).manual_seed(seed)


def normal(generator: torch.Generator, *shape: int) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu")


def normal_like(like: Tensor, shape: Sequence[int], generator: torch.Generator | None) -> Tensor:
    """Noise with the dtype and device of ``like``, from a generator on any device."""
    device = like.device if generator is None else generator.device
    dtype = min(like.dtype, working_dtype(device), key=lambda x: x.itemsize)
    return torch.randn(tuple(shape), generator=generator, dtype=dtype, device=device).to(like.device).to(like.dtype)
