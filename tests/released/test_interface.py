"""What programs written against a release rely on: its names, signatures and flags.

Each interface file lists what its release added or changed. A parameter starts with * if it is
keyword-only, and ends in ? if it is optional.
"""

import inspect
import json
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name

import pytest
import typer

from eh_aoi_env.experiments.cli import app
from eh_aoi_env.moved import MOVED


@pytest.fixture(params=["3e0c483", "16031ad"])
def released(request):
    return json.loads(Path(__file__).with_name(f"interface-{request.param}.json").read_text())


def test_released_calls_still_bind(released):
    for name, parameters in released["names"].items():
        target = resolve_name(name)
        if parameters is None:
            continue
        signature, words = inspect.signature(target), parameters.split()
        positional = [word.strip("?") for word in words if word[0] != "*"]
        assert list(signature.parameters)[: len(positional)] == positional, name
        signature.bind(*positional, **{w.strip("*?"): 0 for w in words if w[0] == "*"})
        signature.bind(**{word.strip("*"): 0 for word in words if word[-1] != "?"})


def test_released_flags_remain(released):
    for command, flags in released["flags"].items():
        parameters = typer.main.get_command(app).commands[command].params
        assert set(flags.split()) <= {flag for parameter in parameters for flag in parameter.opts}


def test_a_moved_module_is_the_same_at_its_old_path():
    for old, new in MOVED.items():
        assert import_module(old) is import_module(new)
