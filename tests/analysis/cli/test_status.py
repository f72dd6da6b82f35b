import subprocess
import sys
import time

import pytest

from torch_gaussadv.analysis.cli import status


def test_silence_is_broken_and_no_line_is_left(capsys, monkeypatch):
    monkeypatch.setattr(status, "_QUIET_SECONDS", 0.01)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    shown, deadline = "", time.monotonic() + 30
    with status.status("reading"):
        while "reading ... " not in shown and time.monotonic() < deadline:
            time.sleep(0.01)
            shown += capsys.readouterr().err
        print("a note", file=sys.stderr)
    shown += capsys.readouterr().err
    assert "reading ... " in shown and " \ra note\n" in shown and shown.count("\n") == 1


def test_a_pipe_gets_no_clock(capsys, monkeypatch):
    monkeypatch.setattr(status, "_QUIET_SECONDS", 0.001)
    with status.status("reading"):
        time.sleep(0.05)
    assert not capsys.readouterr().err


@pytest.mark.parametrize("command", ["study", "train"])
def test_the_slow_commands_show_the_clock_before_the_heavy_imports(command):
    program = f"""
import sys
from torch_gaussadv.analysis.cli import main, status
status.status = lambda label: sys.exit(f"{{label}}, torch: {{'torch' in sys.modules}}")
main(["{command}", "t.csv", "--by", "g", "--out", "out"])
"""
    ended = subprocess.run([sys.executable, "-c", program], capture_output=True, encoding="utf-8")
    assert ended.stderr == "loading libraries, torch: False\n"
