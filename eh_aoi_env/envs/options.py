"""What all the environments accept: render modes, seeds and reset options."""

import warnings
from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any

import numpy as np

from eh_aoi_env import checks
from eh_aoi_env.arrays import Ints
from eh_aoi_env.network import KEYWORDS
from eh_aoi_env.problem import Problem
from eh_aoi_env.task import OWN_KEYWORDS
from eh_aoi_env.task import Task as Task  # Stored pickles name it here.

RENDER_MODES = ["human", "ansi", "rgb_array"]
RENDER_FPS = 10


def render_mode(mode: str | None) -> str | None:
    """`mode`, if it is one that the environments offer."""
    refuse_dict(mode)
    return None if mode is None else checks.choice("render_mode", mode, RENDER_MODES)


def refuse_dict(first_argument: object) -> None:
    """Some libraries hand an environment's class its keywords as one dict."""
    if isinstance(first_argument, Mapping):
        raise ValueError("the keywords were passed as one dict: unpack it, as in Env(**config)")


def seed_of(seed: object) -> int | None:
    """`seed` as a non-negative int, or `None`."""
    return None if seed is None else checks.whole("seed", seed, low=0, high=2**256)


def starting_levels(options: Mapping[str, Any] | None, task: Problem) -> Ints | None:
    """The levels that the reset option "battery" fixes, one per sensor.

    Other keys are ignored, since wrappers and PettingZoo's tests pass their own. One that seems
    meant for us gets a warning.
    """
    for key in options or ():
        if key in (*KEYWORDS, *OWN_KEYWORDS):
            warnings.warn(
                f"reset ignores the option {key!r}: give it when you make the environment",
                stacklevel=3,
            )
        elif key != "battery" and get_close_matches(str(key), ["battery"], cutoff=0.6):
            warnings.warn(
                f"reset ignores the option {key!r}: did you mean 'battery'?", stacklevel=3
            )
    if not options or options.get("battery") is None:
        return None
    if not isinstance(task, Task):
        raise ValueError("the option battery is the built-in sensor's: a system has its own start")
    levels, network = np.asarray(options["battery"]), task.network
    if levels.shape not in ((), (len(network),)):
        raise ValueError(f"the option battery must be one level or a list of {len(network)}")
    pairs = zip(np.broadcast_to(levels, len(network)).tolist(), network.sensors, strict=True)
    return np.array(
        [
            checks.whole(
                "the option battery", level, 0, sensor.battery_capacity - sensor.update_energy
            )
            for level, sensor in pairs
        ],
        np.int64,
    )
