"""What an object can reach.

Users' code keeps state in attributes, closures, classes and globals alike, so all are followed.
"""

import dis
import gc
import random
import sys
import sysconfig
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from itertools import islice
from types import (
    BuiltinMethodType,
    CellType,
    CodeType,
    FunctionType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from pettingzoo import AECEnv, ParallelEnv

from eh_aoi_env.network import Network
from eh_aoi_env.observations import Layout
from eh_aoi_env.problem import Problem
from eh_aoi_env.scenario import Scenario
from eh_aoi_env.systems.enumeration import Tables
from eh_aoi_env.systems.system import System

Stop = Callable[[Any], bool]
SB3 = "stable_baselines3.common.vec_env"
CONSTANTS = (Problem, System, Tables, Scenario, Network, Layout, EnvSpec, gym.Space)
CODE = (FunctionType, BuiltinMethodType, type, ModuleType, weakref.ref)  # A copy shares these.
MUTABLE = (dict, list, set, deque, bytearray, np.ndarray)
GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
VALUES = (type(None), int, float, complex, str, bytes, np.generic)
_LIBRARIES = frozenset(
    (
        *("eh_aoi_env", "gymnasium", "pettingzoo", "supersuit", "stable_baselines3", "sb3_contrib"),
        *("numpy", "scipy", "pandas", "numba", "sklearn", "torch", "torchrl", "tensordict"),
        *("ray", "tianshou", "jax", "tensorflow", "keras", "matplotlib", "rl_zoo3"),
    )
)
_HOLDERS = (CellType, MethodType, BuiltinMethodType, partial, property, staticmethod, classmethod)
_FOLLOWED_ITEMS = 2_000  # A longer container, such as a replay buffer, is searched only so far.


class Variable(NamedTuple):
    """A global or a class attribute. Its namespace holds far more than the code in hand uses."""

    owner: Any  # A dict of globals, or a class.
    name: str

    def get(self) -> Any:
        return (self.owner if isinstance(self.owner, dict) else vars(self.owner)).get(self.name)

    def set(self, value: object) -> None:
        if isinstance(self.owner, dict):
            self.owner[self.name] = value
        else:
            setattr(self.owner, self.name, value)


def loaded(module: str, name: str) -> Any:
    """A library's class, or else `()`, of which nothing is an instance. It imports nothing."""
    return getattr(sys.modules.get(module), name, ())


def is_env(thing: object) -> bool:
    """Whether `thing` is an environment of any form."""
    forms = (gym.Env, gym.vector.VectorEnv, AECEnv, ParallelEnv, loaded(SB3, "VecEnv"))
    return issubclass(type(thing), forms)


def is_fixed(thing: object) -> bool:
    """Whether a search for state ends here: at a constant, or at a layer, which stands apart."""
    return is_env(thing) or issubclass(type(thing), CONSTANTS)


def is_shared(thing: object) -> bool:
    """Whether a copy of a layer's attributes would share this with the original."""
    return is_fixed(thing) or issubclass(type(thing), CODE)


def is_users(code: object) -> bool:
    """Whether a function, class or module is from outside Python and the usual libraries."""
    package = _package_of(code)
    return package not in _LIBRARIES and not _is_standard(package)


def _is_at_hand(code: object) -> bool:
    """Whether it is a user's own work. An installed package's globals are its own affair."""
    path = getattr(sys.modules.get(_package_of(code)), "__file__", None) or ""
    return is_users(code) and "site-packages" not in path and "dist-packages" not in path


def _package_of(code: object) -> str:
    if isinstance(code, FunctionType):
        name = code.__globals__.get("__name__")
    else:
        name = code.__name__ if isinstance(code, ModuleType) else getattr(code, "__module__", "")
    return str(name).partition(".")[0]


@cache
def _is_standard(package: str) -> bool:
    path = getattr(sys.modules.get(package), "__file__", None)  # A user's module may be `code`.
    is_elsewhere = path and not path.startswith(sysconfig.get_path("stdlib")) and ".py" in path
    return package in sys.stdlib_module_names and not is_elsewhere


@cache
def names_in(code: CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """The globals that code uses, and all the names that it uses, attributes included."""
    used = {each.argval for each in dis.get_instructions(code) if each.opname.endswith("_GLOBAL")}
    inner = [names_in(each) for each in code.co_consts if isinstance(each, CodeType)]
    return (
        frozenset(used).union(*(own for own, _ in inner)),
        frozenset(code.co_names).union(*(own for _, own in inner)),
    )


def reachable(roots: Iterable[Any], stop: Stop = is_fixed) -> list[Any]:
    """Every object that `roots` lead to. One at which `stop` is true is listed, but not entered."""
    found: dict[int, Any] = {}
    waiting = deque(roots)
    while waiting:
        thing = waiting.popleft()
        if id(thing) not in found and not isinstance(thing, VALUES):
            found[id(thing)] = thing
            if not stop(thing):
                waiting += referents_of(thing)
    return list(found.values())


def referents_of(thing: object) -> list[Any]:
    """What `thing` refers to directly, as far as it lets itself be looked into."""
    try:
        return _referents(thing)
    except Exception:
        return []


def _referents(thing: Any) -> list[Any]:
    kind = type(thing)
    if kind is Variable:
        return [thing.get()]
    if kind is FunctionType:
        own = [*(thing.__closure__ or ()), thing.__defaults__, thing.__kwdefaults__]
        return [*own, vars(thing), *_globals_of(thing)] if _is_at_hand(thing) else own
    if issubclass(kind, type):
        classes = filter(_is_at_hand, thing.__mro__)
        names = ((each, name) for each in classes for name in vars(each))
        return [Variable(each, name) for each, name in names if name != "__slotnames__"]
    if kind in _HOLDERS:
        return gc.get_referents(thing)
    if kind is weakref.ref:
        return [thing()]
    if kind in weakref.ProxyTypes:
        return [thing.__repr__.__self__]
    if issubclass(kind, np.ndarray):
        return [thing.base, *(thing.flat[:_FOLLOWED_ITEMS] if thing.dtype == object else ())]
    found: list[Any] = []
    if issubclass(kind, dict | list | tuple | set | frozenset | deque):
        found += islice(thing.values() if issubclass(kind, dict) else thing, _FOLLOWED_ITEMS)
    is_standard = _is_standard(_package_of(kind)) and kind is not SimpleNamespace
    if not is_standard and not _is_sealed(thing):
        found += [kind, getattr(thing, "__dict__", None), *slots_of(thing).values()]
    return found


def _globals_of(function: FunctionType) -> Iterator[Variable]:
    used, names = names_in(function.__code__)
    for name in sorted(used & function.__globals__.keys()):
        yield Variable(function.__globals__, name)
        module = function.__globals__[name]
        if isinstance(module, ModuleType) and _is_at_hand(module):
            yield from (Variable(vars(module), each) for each in sorted(names & set(vars(module))))


def slots_of(thing: object) -> dict[str, Any]:
    """The attributes that a user's class keeps in `__slots__`."""
    classes = filter(is_users, type(thing).__mro__)
    names = [name for each in classes for name in vars(each).get("__slots__", ())]
    return {
        name: getattr(thing, name) for name in names if name[0:2] != "__" and hasattr(thing, name)
    }


def _is_sealed(thing: object) -> bool:
    """An SB3 model holds its training environment, but its own `predict` never turns to it."""
    if isinstance(thing, loaded("stable_baselines3.common.base_class", "BaseAlgorithm")):
        return not is_users(getattr(thing.predict, "__func__", thing.predict))
    return isinstance(thing, (loaded("torch", "Tensor"), *GENERATORS))
