"""gaussadv train. This imports nothing heavy, so that the wait for the rest can be shown."""

from argparse import Namespace

from .status import status


def run(arguments: Namespace) -> None:
    with status("loading libraries"):
        from . import train_model
    train_model.run(arguments)
