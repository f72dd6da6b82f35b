"""gaussadv study"""

import dataclasses
from argparse import Namespace

from torch_gaussadv.training.study.config import StudyConfig

from . import study_synthetic, study_table

_TABLE_FLAGS = (
    "by", "unit", "advice", "predictions", "question", "model", "features", "categorical", "holdout", "reference",
    "score", "columns", "draws",
)  # fmt: skip


def run(arguments: Namespace) -> None:
    # A setting that was not given is absent.
    settings = {f.name: getattr(arguments, f.name) for f in dataclasses.fields(StudyConfig) if f.name in arguments}
    if arguments.table or arguments.table_argument:
        study_table.run(arguments, settings)
    elif given := [name for name in _TABLE_FLAGS if getattr(arguments, name)]:
        raise ValueError(f"--{given[0]} only goes with --table")
    else:
        study_synthetic.run(arguments, settings)
