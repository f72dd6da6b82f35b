"""gaussadv study. This imports nothing heavy, so that the wait for the rest can be shown."""

from argparse import Namespace

from .status import status


def run(arguments: Namespace) -> None:
    with status("loading libraries"):
        from . import study_synthetic, study_table
    if arguments.table or arguments.table_argument:
        study_table.run(arguments)
    else:
        study_table.refuse_table_flags(arguments)
        study_synthetic.run(arguments)
