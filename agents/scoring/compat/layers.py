"""A user's environment as a tree of layers, with the task of the environments at its leaves."""

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import gymnasium as gym
from pettingzoo import ParallelEnv

from eh_aoi_env import checks
from eh_aoi_env.agents.scoring.compat.object_graph import is_env, loaded
from eh_aoi_env.agents.scoring.compat.roles import Role, role_of
from eh_aoi_env.agents.scoring.compat.snapshots import fingerprint
from eh_aoi_env.agents.scoring.compat.subprocesses import in_this_process
from eh_aoi_env.agents.scoring.forms import space_of
from eh_aoi_env.agents.task_agent import differences
from eh_aoi_env.envs.definition import read_problem
from eh_aoi_env.network import Network
from eh_aoi_env.observations import Layout
from eh_aoi_env.problem import Problem
from eh_aoi_env.scenario import Scenario
from eh_aoi_env.systems.system import System
from eh_aoi_env.task import Task

# Where the libraries keep what a layer wraps. Any other layer is searched for one environment.
_LINKS = ("env", "venv", "envs", "aec_env", "par_env", "vec_envs")
# Attributes that scoring never reaches.
UNUSED = ("env_fns", "class_attributes", "_display", "_listeners", "_recordings")
CLAIMS: dict[int, int] = {}  # The thread that has claimed each of the user's layers, by its id.
INSPECTING = threading.RLock()  # Held while the user's layers are searched, copied or claimed.
_IDLE = (Role.CORE, Role.PASS, Role.RECORD, Role.REWARD)


@dataclass(frozen=True, eq=False)
class Layer:
    """A wrapper, a vector of environments or an innermost environment, with what is inside it."""

    env: Any
    role: Role
    is_known: bool  # Whether it is exactly a class whose code is known.
    inner: tuple["Layer", ...]
    original: Any  # `env`, unless that stands in for environments in other processes.

    def __iter__(self) -> Iterator["Layer"]:
        """This layer and all those inside it, outermost first."""
        yield self
        for each in self.inner:
            yield from each

    @property
    def name(self) -> str:
        """For messages."""
        return type(self.original).__name__

    @property
    def state(self) -> dict[str, Any]:
        """The layer's attributes by name, read in a way that no guard takes for a user's doing."""
        return object.__getattribute__(self.env, "__dict__")  # type: ignore[no-any-return]

    @property
    def attributes(self) -> dict[str, Any]:
        """Those that make up the layer's own state."""
        return {name: value for name, value in self.state.items() if name not in UNUSED}

    @property
    def cores(self) -> list["Layer"]:
        """The innermost environments, in the order of a batch's rows."""
        return [layer for layer in self if layer.role is Role.CORE]

    @property
    def first_member(self) -> list["Layer"]:
        """The layers around the first innermost environment, from that one outwards."""
        return [*self.inner[0].first_member, self] if self.inner else [self]

    @property
    def is_idle(self) -> bool:
        """Whether it is known to change nothing that an agent sees or does."""
        return self.is_known and self.role in _IDLE

    @property
    def is_learnable(self) -> bool:
        """Whether `learnable` made it."""
        return self.is_known and type(self.env).__module__ == "eh_aoi_env.learnable"

    @property
    def copies(self) -> int:
        """The episodes that it plays at once."""
        return sum(getattr(core.env, "num_envs", 1) for core in self.cores)

    def space(self, kind: str) -> gym.Space[Any]:
        """The "observation" or "action" space of one row: one environment, or one agent."""
        return space_of(self.env, kind)


@dataclass(frozen=True, eq=False)
class Setup:
    """A task, and the environment that was handed over for it, if one was."""

    task: Problem
    top: Layer | None = None

    @cached_property
    def layers(self) -> list[Layer]:
        """Every layer, outermost first."""
        return list(self.top or ())

    @property
    def is_built_in(self) -> bool:
        """Whether the innermost environments are exactly ours."""
        return all(layer.is_known for layer in self.layers if layer.role is Role.CORE)

    @property
    def is_wrapped(self) -> bool:
        """Whether anything may change observations, actions or the problem itself."""
        return not self.is_built_in or any(layer.role not in _IDLE for layer in self.layers)

    @property
    def is_by_sensor(self) -> bool:
        """Whether the environment shows each sensor of a network as an agent or a row."""
        forms = (ParallelEnv, loaded("eh_aoi_env.agents.sb3", "SharedPolicyVecEnv"))
        for layer in self.layers:  # A Gymnasium adapter over PettingZoo's form joins them again.
            if isinstance(layer.env, (*forms, gym.Env)):
                return isinstance(layer.env, forms)
        return False

    @cached_property
    def unlike_members(self) -> int:
        """The members of a vector environment, unless they are proven alike: then 1."""
        members = next((layer.inner for layer in self.layers if len(layer.inner) > 1), ())
        own = [[layer for layer in member if not layer.is_idle] for member in members]
        looks = [
            [(type(each.env), fingerprint([each.attributes], generators=True)) for each in layers]
            for layers in own
        ]
        return 1 if all(each == looks[0] for each in looks) else self.layers[0].copies

    def tops(self, is_skipped: Callable[[Layer], bool]) -> list[Layer]:
        """The layers to step in turn, once outer ones that are to be skipped are peeled off."""

        def peeled(layer: Layer) -> list[Layer]:
            if layer.inner and is_skipped(layer):
                return [left for each in layer.inner for left in peeled(each)]
            return [layer]

        return peeled(self.top) if self.top else []


def take_apart(env: object) -> Setup:
    """The setup of any form of environment, of an environment ID, or of a bare scenario."""
    if isinstance(env, Setup):
        return env
    if isinstance(env, Scenario | Network):
        return Setup(Task(env, Layout()))
    if isinstance(env, System):
        return Setup(read_problem({"system": env}))
    if isinstance(env, Problem):
        return Setup(env)
    env = gym.make(env) if isinstance(env, str) else env
    with INSPECTING:
        top = layers_of(env)
        first, *others = (core.env.task for core in top.cores)
    for number, other in enumerate(others, start=1):
        if other != first:
            named = ", ".join("{} ({} and {})".format(*each) for each in differences(first, other))
            raise ValueError(
                f"members 0 and {number} of the vector environment differ in "
                f"{named or 'their processes, which are different objects'}: pass one kind at a "
                "time"
            )
    return Setup(first, top)


def bare_problem(env: object, purpose: str) -> Problem:
    """The task of `env`, for a `purpose` that builds its own environments from that alone."""
    setup = take_apart(env)
    if setup.is_wrapped:
        changed = (each for each in setup.layers if each.role not in _IDLE)
        culprit = next(changed, None) or next(e for e in setup.layers[::-1] if not e.is_known)
        raise ValueError(
            f"{purpose} builds its own environments, and would lose what {culprit.name} does: "
            "pass a built-in environment, without wrappers"
        )
    return setup.task


def layers_of(env: object) -> Layer:
    """The tree of layers under `env`."""
    require_unclaimed(env)
    local = in_this_process(env)
    role, is_known = role_of(local)
    inner = [] if role is Role.CORE or not is_env(local) else _held_by(local)
    if role is not Role.CORE and not inner:
        raise ValueError(f"env must be an EHAoI environment, got {checks.shown(env)}")
    return Layer(local, role, is_known, tuple(map(layers_of, inner)), env)


def require_unclaimed(env: object) -> None:
    """Refuse an environment that another thread's score is stepping or watching."""
    if CLAIMS.get(id(env), threading.get_ident()) != threading.get_ident():
        raise ValueError(
            "another thread is scoring with this environment, and its agent refers to it: give "
            "each thread an environment of its own"
        )


def _held_by(env: object) -> list[Any]:
    held: dict[str, list[Any]] = {}
    for name, value in vars(env).items():
        members = list(value) if isinstance(value, list | tuple) else [value]
        if members and all(map(is_env, members)):
            held[name] = members
    if link := next((name for name in _LINKS if name in held), None):
        return held[link]
    if len({id(getattr(members[0], "unwrapped", members[0])) for members in held.values()}) > 1:
        raise ValueError(
            f"{type(env).__name__} holds several environments ({', '.join(held)}): name the one "
            "that it steps `env`"
        )
    return next(iter(held.values()), [])
