"""gaussadv score"""

from argparse import Namespace
from collections.abc import Iterator

import numpy as np
import torch

from ..evaluation.blame import cell_surprises
from .new_rows import Applied, read_applied
from .output import unused_names

_ADDED = ("p_value", "log_prob", "most_to_blame")


def _notes(applied: Applied, names: list[str]) -> Iterator[str]:
    stored = applied.stored
    if names != list(_ADDED):
        yield f"{applied.table.path} already has such columns, so the new ones are {', '.join(names)}"
    if count := int(applied.rows[:, applied.places].isnan().any(-1).sum()):
        yield f"{count:,} row(s) have missing cells and were scored on the rest, so their log_prob is of fewer columns"
    if "state" not in stored.records[0]:
        yield (
            f"{stored.path} is from an earlier release, so p_value rests on its {stored.content['n_samples']:,} rows "
            "being Gaussian and on its advice being fair; estimate again for one that is checked on held-out rows"
        )
    for record in stored.seen[-1:]:
        matched = record.matches(applied.rows.numpy()).sum() if record.columns == stored.columns else 0
        if record.is_reuse(matched, len(applied.rows)):
            yield f"the estimate was made from {matched:,} of these rows, which look less unusual than new ones would"


@torch.no_grad()
def run(arguments: Namespace) -> None:
    applied = read_applied(arguments)
    table = applied.table
    own_names = np.empty(applied.rows.shape[-1], dtype=object)
    own_names[applied.places] = applied.columns
    spell = np.vectorize(lambda value: applied.spell(float(value)), otypes=[object])
    added = np.full((len(applied.rows), len(_ADDED)), "", dtype=object)
    for estimate, positions in applied.batches(applied.rows.isfinite().any(-1).numpy()):
        rows = applied.rows[positions]
        observed = rows.isfinite()
        filled = rows if observed.all() else estimate.fill(rows)
        blamed = own_names[cell_surprises(estimate.gaussian, filled, observed).argmax(-1).numpy()]
        scores = [spell(x.numpy()) for x in (estimate.p_value(rows), estimate.log_prob(rows))]
        added[positions.numpy()] = np.stack([*scores, blamed], -1)
    names = unused_names(_ADDED, table.names)
    first, *rest = table.header or [table.names]
    header = [[*first, *names], *([*row, *[""] * len(names)] for row in rest)]
    applied.write(arguments.out, header, np.concatenate([table.cells(), added], 1))
    arguments.notes += _notes(applied, names)
