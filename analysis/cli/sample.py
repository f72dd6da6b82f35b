"""gaussadv sample"""

from argparse import Namespace

from torch_gaussadv.common.files import require_ending
from torch_gaussadv.tables.spreadsheets import frame_lines

from ..result import GroupEstimates
from .output import emit_csv, require_outputs


def run(arguments: Namespace) -> None:
    require_outputs([arguments.out], [arguments.estimate])
    require_ending(arguments.out)
    emit_csv(arguments.out, frame_lines(GroupEstimates.load(arguments.estimate).sample(arguments.rows, arguments.seed)))
