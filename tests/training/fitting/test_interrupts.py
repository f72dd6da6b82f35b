import json
import signal
import subprocess
import sys

import pytest
from helpers import ROOT
from lightning.pytorch.callbacks import LambdaCallback

from torch_gaussadv.predictors import LinearPredictor
from torch_gaussadv.training import FamilyDataModule, SyntheticFamily, fit

# Commands in turn, each with a first training step that says so and then waits for the signal.
WAITING_COMMANDS = """
import json, signal, sys, time
from torch_gaussadv.training import AdviceModule
from torch_gaussadv.analysis.cli import main

def wait(*_):
    print("training", flush=True)
    while True:
        time.sleep(0.1)

signal.signal(signal.SIGINT, signal.default_int_handler)
AdviceModule.training_step = wait
for command in json.loads(sys.argv[1]):
    status = main(command)
    print("status", status, file=sys.stderr)
sys.exit(status)
"""
TABLE = ROOT / "training/data/nyc_temperature.csv"
COMMANDS = {
    "train": ["train", TABLE, "--group", "airport,month", "--features", "month_sin,month_cos"],
    "study": ["study", "--kinds=mean", "--sweeps=capacity", "--levels=capacity=4", "--mean-dim=20", "--n-tasks=4"],
}


def fit_with(**hooks):
    data = FamilyDataModule(SyntheticFamily("joint", 3), n_train=8, n_validation=8)
    fit(LinearPredictor(6, 3), data, callbacks=[LambdaCallback(**hooks)])


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot send SIGINT to one process")
def test_ctrl_c_ends_a_command_with_status_130_and_no_file(tmp_path):
    commands = [[*words, "--out", tmp_path / name] for name, words in COMMANDS.items()]
    program = [sys.executable, "-c", WAITING_COMMANDS, json.dumps(commands, default=str)]
    with subprocess.Popen(
        program, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.PIPE, encoding="utf-8"
    ) as process:
        try:
            started = []
            for _ in commands:
                started.append("training\n" in process.stdout)
                process.send_signal(signal.SIGINT)
            error = process.communicate(timeout=120)[1]
        finally:
            process.kill()
    assert all(started) and process.returncode == 130, error
    ending = "gaussadv: error: interrupted\nstatus 130\n"
    assert error.count(ending) == len(commands) and error.endswith(ending) and "Traceback" not in error
    assert [path for path in tmp_path.rglob("*") if path.is_file()] == []


@pytest.mark.parametrize("hook", ["setup", "on_validation_start", "on_train_batch_end"])
def test_fit_raises_keyboard_interrupt_and_ctrl_c_works_afterwards(hook):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    handler = signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        fit_with(**{hook: interrupt})
    assert signal.getsignal(signal.SIGINT) is handler


@pytest.mark.parametrize(
    ("stop", "status"), [(lambda *_: signal.raise_signal(signal.SIGTERM), 143), (lambda *_: sys.exit(3), 3)]
)
def test_other_ways_to_stop_keep_their_status(stop, status):
    with pytest.raises(SystemExit) as stopped:
        fit_with(on_train_batch_end=stop)
    assert stopped.value.code == status
