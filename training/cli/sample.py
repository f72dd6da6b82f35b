"""gaussadv sample"""

import math
from argparse import Namespace
from collections.abc import Iterator

import torch

from torch_gaussadv.common.seeding import seeded

from ..estimate_file import EstimateFile
from .output import emit_csv, require_output_size, require_outputs

_SEED_BITS = 63


def _lines(stored: EstimateFile, drawn: torch.Tensor) -> Iterator[list[object]]:
    yield [*stored.by, *stored.columns]
    for record, rows in zip(stored.records, drawn.numpy(), strict=True):
        labels = record.get("group", {}).values()
        for row in rows:
            yield [*labels, *row.tolist()]


@torch.no_grad()
def run(arguments: Namespace) -> None:
    if arguments.rows < 1:
        raise ValueError(f"--rows must be at least 1, not {arguments.rows}")
    if arguments.seed.bit_length() > _SEED_BITS:
        raise ValueError(f"--seed must fit in {_SEED_BITS} bits")
    require_outputs([arguments.out], [arguments.estimate])
    stored = EstimateFile.load(arguments.estimate)
    shape = (len(stored.records), arguments.rows, len(stored.columns))
    require_output_size(math.prod(shape), "the sample", "draw fewer --rows at a time, with other seeds")
    gaussian = stored.estimates.gaussian
    noise = torch.randn(shape, generator=seeded(arguments.seed), dtype=torch.float64)
    emit_csv(arguments.out, _lines(stored, gaussian.mean[:, None] + gaussian.covariance.restore(noise)))
