"""Keep the finished steps of a comparison, so that it can resume."""

import contextlib
import dataclasses
import hashlib
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from torch import Tensor

from torch_gaussadv import __version__
from torch_gaussadv.common.files import StrPath, load_tensors, reading, save_tensors
from torch_gaussadv.effects.model import ErrorModel
from torch_gaussadv.errors import GaussAdvWarning
from torch_gaussadv.gaussians.low_rank import LowRank

_FORMAT = "study-step"
_DIGEST_BYTES = 16


class Step(NamedTuple):
    """What a step found."""

    tensors: dict[str, Tensor]
    texts: Sequence[str | None] = ()


def _contents(thing: object) -> Iterator[bytes]:
    if isinstance(thing, Tensor):
        yield f"{thing.dtype}{tuple(thing.shape)}".encode()
        yield thing.detach().cpu().double().numpy().tobytes()
    elif isinstance(thing, LowRank):
        yield from _contents((thing.factor, thing.noise))
    elif isinstance(thing, ErrorModel):
        yield from _contents(list(thing.tensors().items()))
    elif dataclasses.is_dataclass(thing):
        yield from _contents([getattr(thing, field.name) for field in dataclasses.fields(thing)])
    elif isinstance(thing, list | tuple):
        yield f"[{len(thing)}]".encode()
        for part in thing:
            yield from _contents(part)
    elif thing is None or isinstance(thing, str | int | float):
        yield f"({thing!r})".encode()
    else:
        raise TypeError(f"a stored step cannot depend on a {type(thing).__name__}")


def _digest(*things: object) -> str:
    digest = hashlib.blake2b(digest_size=_DIGEST_BYTES)
    for content in _contents(things):
        digest.update(content)
    return digest.hexdigest()


def read_step(path: StrPath) -> tuple[Step, list[str]]:
    """A stored step, and the warnings that it gave."""
    header, tensors = load_tensors(path, _FORMAT)
    with reading(path, _FORMAT):
        return Step(tensors, header["texts"]), header["warnings"]


def _do_step(work: Callable[[], Step], path: Path) -> tuple[Step, list[str]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", GaussAdvWarning)
        step = work()
    messages = [str(warning.message) for warning in caught]
    save_tensors(path, _FORMAT, {"texts": list(step.texts), "warnings": messages}, step.tensors)
    return step, messages


class Store:
    """Steps in a ``folder``, or nowhere if that is None.

    A step's file is named by a digest of all that it depends on: the release, what all steps have in ``common``, and
    its own inputs. So other contents or settings never meet it.
    """

    def __init__(self, folder: StrPath | None, *common: object) -> None:
        self._folder = folder
        self._common = None if folder is None else _digest(__version__, *common)

    def step(self, work: Callable[[], Step], *inputs: object) -> Step:
        """What ``work`` returns, and its warnings, from the folder if it is there."""
        if self._folder is None:
            return work()
        path = Path(self._folder) / f"{_digest(self._common, *inputs)}.safetensors"
        stored = None
        # A damaged step is only done again.
        with contextlib.suppress(FileNotFoundError, ValueError):
            stored = read_step(path)
        step, messages = stored or _do_step(work, path)
        for message in messages:
            warnings.warn(message, GaussAdvWarning, stacklevel=2)
        return step
