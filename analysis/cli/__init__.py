"""The ``gaussadv`` command. Each subcommand is a module with ``run(arguments)``, imported only when it is called."""

import contextlib
import importlib
import os
import sys
import warnings
from collections.abc import Sequence

from torch_gaussadv.errors import GaussAdvWarning

from . import status
from .parser import build_parser

# These load Lightning, which takes seconds.
_SLOW_TO_LOAD = ("study", "train")


def say(message: object, label: str = "note") -> None:
    """One line on standard error, which keeps standard output for the result."""
    print(f"gaussadv: {label}: {' '.join(str(message).split())}", file=sys.stderr)


def _describe(error: Exception) -> str:
    if isinstance(error, MemoryError) or "allocate memory" in str(error) or "out of memory" in str(error):
        return "there is not enough memory for this input"
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, ValueError | OSError):
        return str(error)
    return f"{type(error).__name__}: {error} (GAUSSADV_DEBUG=1 shows where)"


def main(argv: Sequence[str] | None = None) -> int:
    argv = list(sys.argv[1:] if argv is None else argv)
    for stream in (sys.stdout, sys.stderr):
        # A console that cannot show ε should still show the rest.
        if hasattr(stream, "reconfigure"):
            # What goes to a file or a pipe is UTF-8, as every file that is written by name.
            stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="backslashreplace")
    # LightningCLI parses its own arguments.
    arguments = build_parser().parse_args(argv[:1] if argv[:1] == ["lightning"] else argv)
    arguments.rest = argv[1:]
    arguments.notes = []
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", GaussAdvWarning)
            warnings.showwarning = lambda message, *_, **__: arguments.notes.append(str(message))
            with status.status("loading libraries") if arguments.command in _SLOW_TO_LOAD else contextlib.nullcontext():
                command = importlib.import_module(f".{arguments.command}", __name__)
            command.run(arguments)
        sys.stdout.flush()
    except KeyboardInterrupt:
        say("interrupted", "error")
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        if os.environ.get("GAUSSADV_DEBUG"):
            raise
        say(_describe(error), "error")
        return 1
    # Held back until now, so that a failure is one line.
    for note in dict.fromkeys(arguments.notes):
        say(note)
    return 0
