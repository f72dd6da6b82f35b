"""Containers of tensors by their paths."""

from typing import Any, NamedTuple

import pytest
from helpers import eye, normal
from torch.testing import assert_close

from torch_gaussadv.common.codec import from_named, named_tensors
from torch_gaussadv.gaussians.covariance import Diagonal, Full


class Pair(NamedTuple):
    first: Any
    second: Any


PARTS = {"pair": Pair(Diagonal(normal(2).exp()), Pair(normal(3), Full(eye(2)))), "alone": normal(1)}
TYPES = (Pair, Diagonal, Full)


def test_a_tensor_is_named_by_its_path_and_the_rest_is_left_out():
    named = named_tensors({"outer": PARTS, "columns": ("a", "b"), "nothing": None}, ".")
    paths = ["pair.first.entries", "pair.second.first", "pair.second.second.matrix", "alone"]
    assert list(named) == [f"outer.{path}" for path in paths]


def test_containers_come_back_as_their_types():
    again = from_named(named_tensors(PARTS), TYPES)
    diagonal, (vector, full) = again["pair"]
    assert isinstance(diagonal, Diagonal) and isinstance(full, Full)
    assert_close([diagonal.dense(), vector, full.dense()], [PARTS["pair"].first.dense(), normal(3), eye(2)])


def test_a_container_that_lacks_a_part_is_refused():
    named = named_tensors(PARTS)
    del named["pair/second/first"]
    with pytest.raises(TypeError, match="nothing consists of second"):
        from_named(named, TYPES)
