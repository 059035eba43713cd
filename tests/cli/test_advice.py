"""The `run` fixture holds every message of every test to its command. These add the rest."""

import ast
import re

import numpy as np
import pytest

from masktof_cam import MaskTofError, refine_depth
from masktof_cam.cli.main import main
from tests.advice import FLAG, flags_of, unknown_flags
from tests.helpers import ROOT


def commands(group=main):
    for name in group.list_commands(None):
        command = group.get_command(None, name)
        yield from commands(command) if hasattr(command, "list_commands") else [command]


@pytest.mark.parametrize(
    "message, unknown",
    [
        ("For a real sequence, pass --capture.", {"--capture"}),
        ("Run `masktof-cam evaluate --capture X`, or pass --steps.", set()),
        ("Run `masktof-cam export --steps 2`.", {"--steps"}),
    ],
)
def test_the_check_finds_a_flag_of_another_command(message, unknown):
    assert unknown_flags(message, ["train"]) == unknown


@pytest.mark.slow
def test_every_flag_in_any_error_or_warning_exists():
    known, named = set().union(*map(flags_of, commands())), set()
    for path in (ROOT / "masktof_cam").rglob("*.py"):
        for call in ast.walk(ast.parse(path.read_text())):
            if isinstance(call, ast.Call) and getattr(call.func, "id", "").endswith(
                ("Error", "warn")
            ):
                texts = (n.value for n in ast.walk(call) if isinstance(n, ast.Constant))
                named.update(FLAG.findall(re.sub(r"`[^`]*`", "", " ".join(map(str, texts)))))
    assert len(named) > 30 and not named - known


def test_a_missing_model_is_not_answered_with_itself(run):
    assert "none" not in run("evaluate", "--model", "none", status=1).partition("Use")[2]


def test_a_mask_model_for_a_bare_array_names_a_way_on():
    with pytest.raises(MaskTofError, match="Use open or open-fast") as raised:
        refine_depth(np.full((8, 8), 900), model="fast")
    assert "`calibration`" not in str(raised.value)


@pytest.mark.parametrize("name", ["clean", "info"])
def test_a_command_that_refuses_cameras_lists_none_of_their_options(run, name):
    printed = run(name, "--help-all")
    assert "--topic" in printed and "--exposure-us" not in printed
