import subprocess
import sys
import time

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


def test_the_slow_commands_start_before_the_heavy_imports():
    program = "import sys; from torch_gaussadv.analysis.cli import study, train; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
