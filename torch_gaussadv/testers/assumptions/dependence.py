"""Do rows depend on each other? Each check takes rows (..., n, d) with centred, uncorrelated columns of variance 1."""

import math

import torch
from torch import Tensor

from ...common.tensors import exact, portable
from .evidence import excess, strongest

# Drift is sought among this many of the lowest frequencies, and in bands twice as wide up to them.
_MOST_BANDS = 12
# Block means are merged by this factor from one scale to the next.
_MERGED = 4
_FEW_TIES = 4
_KEY_COLUMNS = 32
# Rounded rows coincide by chance. The chance is estimated roughly, so it is doubled, and a stray copy is let pass.
_CHANCE_MARGIN = 2
_HARMLESS_COPIES = 0.5


def _spectral(energy: Tensor, dim: int, pooled: bool) -> Tensor:
    """Drift and seasons, from the ``energy`` (..., columns, frequencies) of each frequency in units of its mean."""
    if pooled:
        energy = energy.mean(-2, keepdim=True)
    dof = 2 * dim if pooled else 2
    columns, frequencies = energy.shape[-2:]
    widths = 2 ** torch.arange(min(frequencies.bit_length(), _MOST_BANDS), device=energy.device)
    in_band = torch.arange(frequencies, device=energy.device)[:, None] < widths
    bands = (energy @ (in_band / widths).to(energy.dtype)).amax(-2)
    drift = excess(bands, dof * widths).amax(-1) - math.log(columns * len(widths))
    season = excess(energy.amax((-2, -1)), dof) - math.log(columns * frequencies)
    return strongest(drift, season)


def _lagged(correlation: Tensor, n: int) -> Tensor:
    """From the circular autocorrelations (..., d, lags) at lags 1 to n/2. Short lags get most of the level."""
    dim, count = correlation.shape[-2:]
    lags = torch.arange(1, count + 1, dtype=correlation.dtype, device=correlation.device)
    # At lag n/2 each pair of rows counts twice.
    precision = (n / 2) / (1 + (2 * lags == n))
    cost = (lags * (lags + 1)).log()
    correlation = correlation + 1 / (n - 1)
    together = dim * precision * correlation.mean(-2).square() - cost
    alone = precision * correlation.abs().amax(-2).square() - cost - math.log(dim)
    return together.maximum(alone).amax(-1)


def serial_evidence(z: Tensor) -> Tensor:
    """Correlation at any lag, drift, clusters and seasons, in all columns together or in one."""
    n, dim = z.shape[-2:]
    spectrum = torch.fft.rfft(z.mT)
    power = torch.addcmul(spectrum.real.square(), spectrum.imag, spectrum.imag)
    correlation = torch.fft.irfft(power, n)[..., 1 : n // 2 + 1] / (n - 1)
    energy = power[..., 1 : (n + 1) // 2] / n
    return strongest(_lagged(correlation, n), _spectral(energy, dim, True), _spectral(energy, dim, False))


def spread_evidence(distances: Tensor) -> Tensor:
    """The same for the rows' distances (..., n) from their mean: a spread that changes, or comes in bursts."""
    n = distances.shape[-1]
    scores = portable(torch.special.ndtri, (torch.arange(n, dtype=distances.dtype, device=distances.device) + 0.5) / n)
    ordered, order = distances.sort(-1)
    # By rank, so that the scores are Gaussian whatever the rows are.
    ranked = torch.empty_like(distances).scatter_(-1, order, (scores / scores.std()).expand_as(distances))
    # Equal distances are ranked in their order, which is no sign of anything.
    return serial_evidence(ranked[..., None]) * (_FEW_TIES * (ordered.diff() == 0).sum(-1) < n)


def carry_over_evidence(z: Tensor) -> Tensor:
    """Any column against any column of the row before, as in windows that slide over one series (Hosking)."""
    n, dim = z.shape[-2:]
    lagged = z[..., 1:, :].mT @ z[..., :-1, :]
    return excess(lagged.square().mean((-2, -1)) / (n - 1), dim**2)


def block_evidence(blocks: Tensor) -> Tensor:
    """Means of consecutive blocks (..., k, d), scaled to variance 1 if rows are independent, must not spread more."""
    dim = blocks.shape[-1]
    found = [blocks.new_zeros(blocks.shape[:-2])]
    while (count := blocks.shape[-2]) > 1:
        variance = (blocks - blocks.mean(-2, keepdim=True)).square_().sum(-2) / (count - 1)
        found.append(excess(variance.mean(-1), (count - 1) * dim))
        found.append(excess(variance.amax(-1), count - 1) - math.log(dim))
        blocks = merge_blocks(blocks, _MERGED) / math.sqrt(_MERGED)
    return strongest(*found)


def merge_blocks(rows: Tensor, size: int) -> Tensor:
    """The sums of ``size`` consecutive rows. Rows past the last whole block are left out."""
    count = rows.shape[-2] // size
    return rows[..., : count * size, :].unflatten(-2, (count, size)).sum(-2)


def count_ties(values: Tensor) -> Tensor:
    """How many entries along the last axis equal an earlier one."""
    return (values.sort(-1).values.diff() == 0).sum(-1)


def row_keys(z: Tensor) -> Tensor:
    """One number for each row, by which equal rows sort together: its position along a direction of no pattern."""
    direction = torch.arange(2, z.shape[-1] + 2, dtype=z.dtype, device=z.device).log().sqrt()
    return (z * direction).sum(-1)


def repeat_evidence(rows: Tensor, z: Tensor, crowding: Tensor | float = 1.0) -> Tensor:
    """Rows that stand twice, anywhere, more often than their rounding explains.

    ``z`` are the ``rows`` with standardized columns, and ``crowding`` is how much correlation raises that chance.
    """
    n = rows.shape[-2]
    copies = count_ties(row_keys(exact(z[..., :_KEY_COLUMNS]))).to(rows.device).to(z.dtype)
    if not copies.any():
        return copies
    ordered = rows[..., :_KEY_COLUMNS].mT.sort(-1).values.contiguous()
    equal = torch.searchsorted(ordered, ordered, right=True) - torch.searchsorted(ordered, ordered)
    chance = ((equal - 1).sum(-1) / (n * (n - 1))).to(z.dtype).prod(-1) * crowding
    expected = _HARMLESS_COPIES + _CHANCE_MARGIN * chance * n * (n - 1) / 2
    # Chernoff's bound for a Poisson count.
    return (copies * (copies / expected).log() - copies + expected).where(copies > expected, 0)
