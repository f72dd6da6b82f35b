"""gaussadv lightning"""

from argparse import Namespace
from typing import Any

from lightning.pytorch.cli import LightningCLI

from ..fitting.data import TaskDataModule
from ..fitting.module import AdviceModule
from ..fitting.trainer import passing_interrupts


def run(arguments: Namespace) -> None:
    class _Subcommand(LightningCLI):
        # Passing `args` would draw a warning, since sys.argv has the subcommand's name in it too.
        def parse_arguments(self, parser: Any, args: Any) -> None:
            super().parse_arguments(parser, arguments.rest)

    with passing_interrupts():
        _Subcommand(AdviceModule, TaskDataModule, subclass_mode_data=True, parser_kwargs={"prog": "gaussadv lightning"})
