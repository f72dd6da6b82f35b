"""gaussadv plan"""

import dataclasses
import json
from argparse import Namespace

from torch_gaussadv.planner import plan

from ..text import print_table


def run(arguments: Namespace) -> None:
    settings = {name: getattr(arguments, name) for name in ("kind", "dim", "epsilon", "delta", "error")}
    result = plan(**settings, n_wrong=arguments.wrong)
    if arguments.json:
        print(json.dumps(settings | {"n_wrong": arguments.wrong or arguments.dim} | dataclasses.asdict(result)))
        return
    print(
        f"Samples for total variation {arguments.epsilon} with probability {1 - arguments.delta:g}: {arguments.kind}, "
        f"d = {arguments.dim:,}, advice off by {arguments.error:g} over "
        f"{arguments.wrong or arguments.dim:,} coordinates\n"
    )
    rows = (
        ("without advice", result.advice_free, result.advice_free),
        ("default method", result.default, result.default_most),
        ("paper's constants", result.paper, result.paper_most),
    )
    header = ("", "expected", "× advice-free", "with any advice")
    print_table(header, ((name, f"{n:,}", f"{n / result.advice_free:,.2f}", f"{most:,}") for name, n, most in rows))
    print(f"\nThe default method's expected count is the mean of {result.trials} simulated run(s).")
