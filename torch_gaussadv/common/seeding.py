"""Random numbers from generators of our own, which leave the global one alone."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .private import standard_gamma
from .tensors import place, portable, precise, working_dtype

_SEEDS = 2**31


def seeded(seed: int = 0, device: torch.device | str = "cpu") -> torch.Generator:
    return torch.Generator(device).manual_seed(seed)


def normal(generator: torch.Generator, *shape: int) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu")


def normal_like(like: Tensor, shape: Sequence[int], generator: torch.Generator | None) -> Tensor:
    """Noise with the dtype and device of ``like``, from a generator on any device."""
    device = like.device if generator is None else generator.device
    dtype = min(like.dtype, working_dtype(device), key=lambda x: x.itemsize)
    return torch.randn(tuple(shape), generator=generator, dtype=dtype, device=device).to(like.device).to(like.dtype)


def gamma(shapes: Tensor, generator: torch.Generator | None) -> Tensor:
    """Gamma variables of scale 1 in the working precision, from a generator on any device."""
    if generator is not None and generator.device.type == "mps":
        # They are drawn on the CPU there, which takes a generator of its own.
        generator = seeded(int(torch.randint(_SEEDS, (), generator=generator, device=generator.device)))
    device = shapes.device if generator is None else generator.device
    return precise(place(portable(standard_gamma, place(shapes, device), generator), shapes.device))
