"""gaussadv score"""

from argparse import Namespace

import numpy as np

from torch_gaussadv.tables.spreadsheets import unused_names

from .new_rows import read_applied, spell, typed_cells, write_back


def run(arguments: Namespace) -> None:
    applied = read_applied(arguments)
    table, scores = applied.table, applied.scores()
    numbers = [[spell(table, value) for value in x.tolist()] for x in (scores.p_value, scores.log_prob)]
    added = np.array([*numbers, scores.most_to_blame], dtype=object).T
    names = unused_names(scores._fields, table.names)
    first, *rest = table.header or [table.names]
    header = [[*first, *names], *([*row, *[""] * len(names)] for row in rest)]
    write_back(arguments, table, header, np.concatenate([typed_cells(applied), added], 1))
    if names != list(scores._fields):
        arguments.notes.append(f"{table.path} already has such columns, so the new ones are {', '.join(names)}")
    arguments.notes += applied.fitted.notes
