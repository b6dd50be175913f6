"""What programs written against a release rely on: its names, signatures, flags and pickles.

In interface.json a parameter starts with * if it is keyword-only, and ends in ? if it is optional.
"""

import inspect
import json
import pickle
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name

import gymnasium as gym
import pytest
import typer

from eh_aoi_env import Scenario
from eh_aoi_env.agents import evaluate, reference_agent
from eh_aoi_env.baselines import exact_cost
from eh_aoi_env.experiments.cli import app
from eh_aoi_env.moved import MOVED

RELEASED = json.loads(Path(__file__).with_name("interface.json").read_text())


@pytest.mark.parametrize("module", sorted({name.split(":")[0] for name in RELEASED["names"]}))
def test_released_calls_still_bind(module):
    for name, parameters in RELEASED["names"].items():
        if not name.startswith(f"{module}:"):
            continue
        target = resolve_name(name)
        if parameters is None:
            continue
        signature, words = inspect.signature(target), parameters.split()
        positional = [word.strip("?") for word in words if word[0] != "*"]
        assert list(signature.parameters)[: len(positional)] == positional, name
        signature.bind(*positional, **{w.strip("*?"): 0 for w in words if w[0] == "*"})
        signature.bind(**{word.strip("*"): 0 for word in words if word[-1] != "?"})


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_released_flags_remain(command):
    parameters = typer.main.get_command(app).commands[command].params
    offered = {flag for parameter in parameters for flag in parameter.opts}
    assert set(RELEASED["flags"][command].split()) <= offered


def test_released_pickles_open():
    old = pickle.loads((Path(__file__).parents[1] / "stored/objects-0.1.pickle").read_bytes())
    assert old["scenario"] == Scenario(success_prob=0.4)
    assert exact_cost(old["scenario"], old["table"]).cost == pytest.approx(8.310279)
    assert evaluate(old["agent"], gym.make(old["spec"])).cost == pytest.approx(8.310279)
    assert old["report"].to_dict()["cost"] == pytest.approx(8.310279)
    quick = {"episodes": 2, "slots": 200}
    fresh = evaluate(reference_agent("wugc-cn", old["network"]), old["network"], **quick)
    assert evaluate(old["scheduler"], old["network"], **quick).cost == fresh.cost


def test_a_moved_module_is_the_same_at_its_old_path():
    for old, new in MOVED.items():
        assert import_module(old) is import_module(new)
