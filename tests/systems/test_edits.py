"""An edited system is never served from a cache."""

import sys
from types import ModuleType

import gymnasium as gym
import numpy as np
import pytest

from eh_aoi_env.baselines import lower_bound
from eh_aoi_env.systems.enumeration import tables_of

HEAD = """
import functools, numpy as np, helpers
from dataclasses import dataclass
from eh_aoi_env.systems import System
"""
MODEL = """
@dataclass(frozen=True)
class Model(System):
    def start(self, rng): return 0
    def step(self, state, action, rng): return 0, {}
"""
# The cost, and the code behind it in which 1 becomes 2. It is run again, as in a notebook.
EDITS = {
    "global": ("COST", "COST = {}"),
    "array": ("COSTS[0]", "COSTS = np.array([{}])"),
    "in place": ("COSTS['a']", "COSTS = globals().get('COSTS', dict()); COSTS['a'] = {}"),
    "helper": ("cost()", "def cost(): return {}"),
    "helper's helper": ("cost()", "def inner(): return {}\ndef cost(): return inner()"),
    "default": ("cost()", "def cost(value={}): return value"),
    "keyword default": ("cost()", "def cost(*, value={}): return value"),
    "closure": ("cost()", "cost = (lambda value: lambda: value)({})"),
    "memoised": ("cost()", "@functools.cache\ndef cost(): return {}"),
    "partial": ("cost()", "def inner(x): return {}\ncost = functools.partial(inner, 0)"),
    "in a dict": ("COSTS['a']()", "def cost(): return {}\nCOSTS = dict(a=cost)"),
    "class attribute": ("Config.COST", "class Config: COST = {}"),
    "object's method": ("link.cost()", "class Link:\n def cost(self): return {}\nlink = Link()"),
    "bound method": ("cost()", "cost = np.array([{}]).sum"),
    "own bound method": (
        "cost()",
        "class Link:\n def cost(self): return self.x\nlink = Link(); link.x = {}; cost = link.cost",
    ),
    "module's list": ("helpers.COSTS[0]", "helpers.COSTS = [{}]"),
    "module's function": ("helpers.cost()", "exec('def cost(): return {}', vars(helpers))"),
    "inner import": (
        "cost()",
        "helpers.COST = {}\ndef cost():\n from helpers import COST; return COST",
    ),
    "step": ("0", "Model.step = lambda *given: (0, {})"),
    "property": ("self.cost", "Model.cost = property(lambda self: {})"),
    "own attribute": ("self.COST", "Model.COST = {}"),
}


@pytest.fixture
def lab(monkeypatch):
    for name in ("helpers", "lab"):
        monkeypatch.setitem(sys.modules, name, ModuleType(name))
    exec(HEAD, namespace := vars(sys.modules["lab"]))
    return namespace


@pytest.mark.parametrize("name", EDITS)
def test_an_edit_is_noticed(lab, name):
    cost, code = EDITS[name]
    exec(MODEL.format(cost), lab)
    for value in (1, 2):
        exec(code.format(value), lab)
        assert lower_bound(lab["Model"]()) == pytest.approx(value)
        envs = gym.make_vec("EHAoI/System-v0", 2, system="lab:Model")
        envs.reset(seed=0)
        assert envs.step(np.zeros(2, int))[1][0] == -value
        assert tables_of(lab["Model"]()) is tables_of(lab["Model"]())


def test_an_environment_takes_up_an_edit_when_it_is_reset(lab):
    exec(MODEL.format("COST") + "COST = 1", lab)
    env = gym.make("EHAoI/System-v0", system="lab:Model", num_sensors=3)
    for lab["COST"] in (1, 2):
        env.reset(seed=0)
        assert env.step([0, 0, 0])[1] == -3 * lab["COST"]
    lab["Model"].observe = lambda self, state: (0, 0)
    with pytest.raises(ValueError, match="edited"):
        env.reset(seed=0)


def test_a_class_that_is_defined_again_is_solved_again(lab):
    for value in (1, 2):
        exec(MODEL.format(value), lab)
        assert lower_bound(lab["Model"]()) == pytest.approx(value)
