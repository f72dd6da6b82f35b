"""Every name, argument and flag of a release still works."""

import pytest
import safetensors.torch
from helpers import FIXTURES
from interface import flags, parameters, resolve
from recorded import CASES
from torch.testing import assert_close

LINES = [
    line.split()
    for path in sorted(FIXTURES.glob("interface-*.txt"))
    for line in path.read_text(encoding="utf-8").splitlines()
]


def accepts_every_call(old, new):
    def names(words):
        return [word.rstrip("=") for word in words]

    by_position = names(old[: old.index("*")])
    required = {word for word in new if not word.endswith("=")}
    return names(new)[: len(by_position)] == by_position and set(names(old)) <= set(names(new)) and required <= set(old)


@pytest.mark.parametrize(
    ("new", "fine"),
    [("a b= x= * c= y=", True), ("a= b= c= *", True), ("b= a * c=", False), ("a * b= c=", False), ("a b * c=", False)],
)
def test_the_comparison_of_signatures(new, fine):
    assert accepts_every_call(["a", "b=", "*", "c="], new.split()) == fine


def test_released_names_take_their_released_arguments():
    names = [(path, old, parameters(resolve(path))) for path, *old in LINES if path != "gaussadv"]
    assert len(names) > 400
    assert [path for path, old, new in names if old and not (new and accepts_every_call(old, new))] == []


def test_released_commands_take_their_released_flags():
    commands, today = [line[1:] for line in LINES if line[0] == "gaussadv"], flags()
    assert commands
    assert [(command, flag) for command, *old in commands for flag in old if flag not in today[command]] == []


@pytest.mark.parametrize("case", CASES)
def test_seeded_outputs_are_the_recorded_ones(case):
    recorded = safetensors.torch.load_file(FIXTURES / "outputs.safetensors")
    for key, value in CASES[case]().items():
        assert_close(value, recorded[f"{case}/{key}"], rtol=1e-7, atol=1e-9, msg=lambda text, key=key: f"{key}: {text}")
