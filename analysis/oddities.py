"""Notes on rows that the model would misread in silence."""

import numpy as np

from torch_gaussadv.tables.samples import SampleTable

_NAMED_CELLS = 5


def note_wild_cells(samples: SampleTable, consequence: str) -> None:
    rows, columns = samples.wild.nonzero()
    if not len(rows):
        return
    table = samples.table
    named = [
        f"{table.place(row, table.find(samples.columns[j]))} holds {samples.read(np.array([j]))[row, 0]:.7g}"
        for row, j in zip(rows[:_NAMED_CELLS], columns, strict=False)
    ]
    more = f", and so do {len(rows) - len(named):,} more cell(s)" if len(rows) > len(named) else ""
    table.notes.append(f"{'; '.join(named)}: that lies far beyond the rest of its column{more}. {consequence}")
