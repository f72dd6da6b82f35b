"""gaussadv lightning"""

import warnings
from argparse import Namespace
from typing import Any

from lightning.pytorch.cli import LightningCLI

from torch_gaussadv.training.fitting.data import TaskDataModule
from torch_gaussadv.training.fitting.module import AdviceModule
from torch_gaussadv.training.fitting.trainer import passing_interrupts


def run(arguments: Namespace) -> None:
    class _Subcommand(LightningCLI):
        # Lightning's own method would give a warning, since sys.argv has the subcommand's name in it too.
        def parse_arguments(self, parser: Any, args: Any) -> None:
            self.config = parser.parse_args(arguments.rest)

    with passing_interrupts(), warnings.catch_warnings():
        # What torch deprecates in Lightning is nothing that a user can act on.
        warnings.filterwarnings("ignore", module="lightning", category=FutureWarning)
        _Subcommand(AdviceModule, TaskDataModule, subclass_mode_data=True, parser_kwargs={"prog": "gaussadv lightning"})
