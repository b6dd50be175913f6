"""Training recipes. Each module has a `Settings` dataclass and a `learner` function.

It may also have `defaults_for(task)`: the settings that differ on that task. Those recipes are
tuned for the built-in sensor. The ones in `through_learnable.py`, like a user's "module:function",
are functions of `(make_env, steps, seed)`, and suit any problem.
"""

import inspect
import json
from collections.abc import Mapping
from dataclasses import asdict, fields
from importlib import import_module
from types import ModuleType
from typing import Any

from eh_aoi_env import checks
from eh_aoi_env.agents.importing import resolve
from eh_aoi_env.agents.training.own_learner import OwnLearner, check_learner
from eh_aoi_env.problem import Problem
from eh_aoi_env.task import Task

RECIPES = {
    "ppo-learnable": "Stable-Baselines3's PPO through learnable: any problem, no privilege",
    "dqn-learnable": "Stable-Baselines3's DQN, likewise",
    "ppo": "Stable-Baselines3's PPO, on scaled features with priced energy",
    "ppo-twins": "PPO on twin environments, with memory, for any task; needs no extra",
    "dqn": "Stable-Baselines3's DQN, on the same wrappers",
    "q-learning": "Average-reward tabular Q-learning on the raw reward; needs no extra",
    "ppo-warm": "PPO that starts as a clone of a reference policy",
    "ppo-shared": "One PPO policy for every sensor of a network",
    "ppo-default": "PPO with SB3's defaults and no wrappers, which fails",
}
DEFAULT_STEPS = 1_000_000  # Of a user's learner, unless its own `steps` has a default.
MAX_ROLLOUT = 5e7  # Steps that PPO holds in memory between updates.
_FRACTIONS = ("gamma", "gae_lambda", "exploration", "final_exploration", "hesitation")
_CHOICES = {
    "teacher": ("cn", "pbsi-opt", "no", "oft", "ebsi-opt"),
    "reward": ("own", "team"),
    "memory": ("auto", "on", "off"),
}
_RANGES = {
    "steps": (1, 10**12),
    "envs": (1, 65_536),
    "twins": (2, 64),
    "width": (1, 4_096),
    "batch_size": (2, 10**6),
    "rollout_slots": (2, 10_000),
    "buffer_size": (1, 10**8),
}
_MAY_BE_ZERO = ("entropy", "price")


def recipe_module(name: str) -> ModuleType:
    """The recipe's module. Those built on SB3 import it only when a learner is made."""
    return import_module(f"{__name__}.{checks.choice('recipe', name, RECIPES).replace('-', '_')}")


def function_of(name: str) -> OwnLearner | None:
    """The `learner(make_env, steps, seed)` that `name` stands for, unless it is a tuned recipe."""
    if not (isinstance(name, str) and ":" in name):
        algorithm, _, kind = checks.choice("recipe", name, RECIPES).partition("-")
        if kind != "learnable":
            return None
        name = f"{__name__}.through_learnable:{algorithm}"
    function: OwnLearner = resolve(name)
    return function


def recipe_for(name: str, problem: Problem) -> str:
    """The recipe that runs under `name`. Where the tuned ones cannot, `learnable` stands in."""
    is_tuned_for = isinstance(problem, Task) and problem.budget is None
    return f"{name}-learnable" if name in ("ppo", "dqn") and not is_tuned_for else name


def settings_for(name: str, problem: Problem, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """The checked settings of any recipe. A function's are `steps`, and its further keywords."""
    if (function := function_of(name)) is None:
        return asdict(checked_settings(name, problem, overrides))
    check_learner(name, function, overrides)
    parameters = list(inspect.signature(function).parameters.values())
    default = next((p.default for p in parameters[1:2] if p.default is not p.empty), DEFAULT_STEPS)
    steps = checks.whole("steps", overrides.get("steps", default), *_RANGES["steps"])
    try:
        return {**json.loads(json.dumps(overrides, allow_nan=False)), "steps": steps}
    except (TypeError, ValueError):
        raise ValueError(f"settings must be JSON data, got {checks.shown(overrides)}") from None


def checked_settings(name: str, task: Problem, overrides: Mapping[str, Any]) -> Any:
    """A tuned recipe's settings with `overrides`, if they are valid and it suits the task."""
    module = recipe_module(name)
    if not isinstance(task, Task) or task.budget:
        raise ValueError(f"recipe {name!r} knows neither systems nor budgets: use ppo-learnable")
    if name != "ppo-twins" and task.is_network != (name == "ppo-shared"):
        advice = "use ppo-shared or ppo-twins" if task.is_network else "use a network's ID"
        raise ValueError(f"recipe {name!r} does not suit this environment: {advice}")
    if name == "q-learning" and task.layout.kind == "belief":
        raise ValueError("recipe 'q-learning' cannot put observation='belief' in a table")
    defaults = {item.name: item.default for item in fields(module.Settings)}
    checks.keywords(overrides, defaults, f"setting of {name}")
    values: dict[str, Any] = module.defaults_for(task) if hasattr(module, "defaults_for") else {}
    for key, value in overrides.items():
        if isinstance(defaults[key], str):
            values[key] = checks.choice(key, value, _CHOICES[key])
        elif isinstance(defaults[key], int):
            values[key] = checks.whole(key, value, *_RANGES.get(key, (1, 10**6)))
        elif key in _FRACTIONS:
            values[key] = checks.probability(key, value)
        elif value is not None or defaults[key] is not None:
            values[key] = (checks.number if key in _MAY_BE_ZERO else checks.positive)(key, value)
    chosen = module.Settings(**values)
    if "rollout_slots" in defaults:
        envs = max(chosen.envs, task.num_sensors * getattr(chosen, "twins", 1))
        rollout = envs * chosen.rollout_slots
        checks.size("steps in a rollout", rollout, MAX_ROLLOUT, "lower envs or rollout_slots")
    return chosen
