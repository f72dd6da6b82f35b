"""gaussadv estimate"""

import json
import warnings
from argparse import Namespace
from pathlib import Path

import torch

from torch_gaussadv.common.checks import require_choice, require_probability
from torch_gaussadv.errors import ModelMismatchWarning
from torch_gaussadv.modules import TestAndOptimize

from ..estimate_file import EstimateFile
from ..estimation.batched import estimate_groups
from ..estimation.findings import estimate_one
from ..estimation.records import require_matrix_size, seen_records, write_tables
from ..estimation.sources import read_advised
from .common import require_writable
from .output import STANDARD_OUTPUT, require_outputs


def _require_sound_flags(arguments: Namespace) -> None:
    require_probability(arguments.level, "--level")
    inputs = [arguments.samples, arguments.history, arguments.model]
    tables = [arguments.csv, arguments.covariance_csv, arguments.correlation_csv]
    if arguments.out == STANDARD_OUTPUT:
        raise ValueError("--out takes a file; --json prints the estimate")
    # An estimate may replace the one that advised it.
    require_writable(arguments.out, *inputs)
    printed = STANDARD_OUTPUT if arguments.json else None
    require_outputs([*tables, arguments.plot, printed], [*inputs, arguments.advice, arguments.out])
    if arguments.plot:
        require_choice(Path(arguments.plot).suffix.lower(), (".png", ".svg", ".pdf", ".jpg"), "the ending of --plot")
    if arguments.plot and arguments.by:
        raise ValueError("--plot draws one group; choose it with --where COLUMN=VALUE in place of --by")


@torch.no_grad()
def run(arguments: Namespace) -> None:
    _require_sound_flags(arguments)
    estimator = TestAndOptimize(
        epsilon=arguments.epsilon, delta=arguments.delta, allow_missing=arguments.keep_missing, robust=arguments.robust
    )
    advised = read_advised(arguments)
    columns = advised.samples.columns
    require_matrix_size(arguments, len(advised.samples.groups), len(columns))
    with warnings.catch_warnings():
        # The caveats say this, and by a group's name where the library would give its place in a batch.
        warnings.filterwarnings("ignore", "the samples.* clearly ", ModelMismatchWarning)
        report = (estimate_groups if arguments.by else estimate_one)(advised, estimator, arguments)
    write_tables(arguments, columns, report.records, report.covariances)
    if arguments.out:
        EstimateFile.save(arguments.out, report.stored | {"seen": seen_records(advised)})
    if arguments.json:
        print(json.dumps(report.result, allow_nan=False))
    if arguments.json or STANDARD_OUTPUT in (arguments.csv, arguments.covariance_csv, arguments.correlation_csv):
        arguments.notes += [f"a certificate does not hold here: {text}" for text in report.result.get("caveats", [])]
    else:
        report.print_summary()
