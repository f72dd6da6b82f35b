"""gaussadv study, on synthetic tasks"""

import dataclasses
import datetime
from argparse import Namespace
from pathlib import Path
from typing import Any

import yaml
from lightning.fabric import Fabric
from lightning.fabric.strategies import DDPStrategy

from torch_gaussadv.common.devices import read_device
from torch_gaussadv.training.evaluation.noise import format_interval
from torch_gaussadv.training.evaluation.sweep_conclusions import (
    MEASURES,
    Point,
    best_and_worst,
    by_method,
    describe_sweeps,
    naming_method,
)
from torch_gaussadv.training.fitting.trainer import quiet_lightning
from torch_gaussadv.training.study.config import StudyConfig
from torch_gaussadv.training.study.run import run_study

from ..text import print_table
from . import say
from .status import status


def _config(arguments: Namespace, flags: dict[str, Any]) -> StudyConfig:
    pairs = [item.partition("=") for item in flags.pop("levels", [])]
    config = StudyConfig.from_yaml(arguments.config, **flags) if arguments.config else StudyConfig(**flags)
    try:
        levels = {sweep: yaml.safe_load(f"[{values}]") for sweep, _, values in pairs}
    except yaml.YAMLError:
        raise ValueError("--levels takes entries such as sparse=0.1,0.5") from None
    return dataclasses.replace(config, levels=config.levels | levels)


def _is_empty(config: Path) -> bool:
    # A pipe has been read by now, whatever it held.
    return not config.is_fifo() and not yaml.safe_load(config.read_bytes())


def _print(points: list[Point]) -> None:
    rows = [
        (
            f"{p['sweep']} {p['level']}",
            f"{p['l1_error'][0]:.2f}",
            f"{p['l2_error'][0]:.3f}",
            *map(format_interval, (p["needed"], p["certified"])),
        )
        for p in points
    ]
    free = format_interval(points[0]["advice_free_needed"]), f"{points[0]['advice_free_certified']:,}"
    rows.append(("without advice", "", "", *free))
    print_table(("advice", "ℓ1 error", "ℓ2 error", "samples to reach", "samples to certify"), rows)
    extremes = [f"{aim.capitalize()}: {best_and_worst(points, name).lower()}." for name, aim in MEASURES.items()]
    print("", *extremes, *describe_sweeps(points), sep="\n")


def run(arguments: Namespace, settings: dict[str, Any]) -> None:
    config = _config(arguments, settings)
    if arguments.config and _is_empty(Path(arguments.config)):
        # Said at once, as other notes wait for the end of a long run.
        say(f"{arguments.config} is empty, so the study runs with the default settings and any flags given")
    fabric = None
    if min(arguments.processes, arguments.nodes) < 1:
        raise ValueError("--processes and --nodes must be at least 1")
    if arguments.processes * arguments.nodes > 1:
        # The processes only meet at the end, and one may wait long for another.
        strategy = DDPStrategy(timeout=datetime.timedelta(days=7))
        with quiet_lightning():
            accelerator = read_device(config.device).type
            fabric = Fabric(
                accelerator=accelerator, devices=arguments.processes, num_nodes=arguments.nodes, strategy=strategy
            )
            fabric.launch()
    with status("studying"):
        results = run_study(config, arguments.out, fabric=fabric)
    if fabric is not None and not fabric.is_global_zero:
        return
    for kind in config.kinds:
        for method, points in by_method(results["points"], kind).items():
            print(f"\n{kind}, d = {config.dim(kind)}{naming_method(kind, method, config.methods)}")
            _print(points)
    print(f"\nThe report is {Path(arguments.out) / 'report.html'}")
