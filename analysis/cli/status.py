"""A line on standard error that shows a long step to be at work. This imports nothing heavy."""

import contextlib
import shutil
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any, TextIO

_QUIET_SECONDS = 1.0
_CLOCK_WIDTH = 12


class _StatusLine:
    """Passes text on to ``stream``, and shows a clock on the last line whenever that has been silent for a while."""

    def __init__(self, stream: TextIO, label: str) -> None:
        self._stream = stream
        self._label = label
        self._start = self._spoke = time.monotonic()
        self._line = ""
        self._shown = 0
        self._lock = threading.RLock()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        if not text:
            return 0
        with self._lock:
            self.erase()
            self._spoke = time.monotonic()
            self._line = (self._line + text).replace("\n", "\r").rpartition("\r")[2]
            return self._stream.write(text)

    def erase(self) -> None:
        with self._lock:
            if self._shown:
                self._stream.write(f"\r{' ' * self._shown}\r")
                self._stream.flush()
                self._shown = 0

    def tick(self) -> None:
        with self._lock:
            now = time.monotonic()
            if now - self._spoke < _QUIET_SECONDS:
                return
            # A progress bar on the line says more than the label does.
            text = (self._line.strip() or self._label)[: shutil.get_terminal_size().columns - _CLOCK_WIDTH]
            text = f"{text} ... {now - self._start:.0f} s".ljust(max(self._shown, len(self._line)))
            self._stream.write(f"\r{text}")
            self._stream.flush()
            self._shown = len(text)


@contextlib.contextmanager
def status(label: str) -> Iterator[None]:
    """Show ``label`` and the time so far, every second in which nothing else is said. It leaves no line behind.

    A log or a pipe gets none of it.
    """
    if not sys.stderr.isatty():
        yield
        return
    line: Any = _StatusLine(sys.stderr, label)
    done = threading.Event()

    def keep_time() -> None:
        # A closed pipe is for the command itself to meet.
        with contextlib.suppress(OSError):
            while not done.wait(_QUIET_SECONDS):
                line.tick()

    clock = threading.Thread(target=keep_time, daemon=True)
    clock.start()
    try:
        with contextlib.redirect_stderr(line):
            yield
    finally:
        done.set()
        clock.join()
        line.erase()
