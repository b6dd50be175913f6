"""Copies of the environments that a vector environment keeps in other processes."""

import inspect
import pickle
from functools import partial
from typing import Any

from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv

from eh_aoi_env.agents.scoring.compat.object_graph import SB3, is_env, loaded
from eh_aoi_env.agents.scoring.compat.roles import Role, role_of

_ERRAND = "eh_aoi_errand"


def in_this_process(env: Any) -> Any:
    """`env` itself, or for a subprocess vector environment its like over copies of the members."""
    is_gymnasiums = type(env) is AsyncVectorEnv
    if not is_gymnasiums and type(env) is not loaded(SB3, "SubprocVecEnv"):
        return env
    env.set_attr(_ERRAND, _pickled_member)
    try:
        answers = env.call(_ERRAND) if is_gymnasiums else env.env_method(_ERRAND)
    finally:
        env.set_attr(_ERRAND, None)
    if reasons := [answer for answer in answers if isinstance(answer, str)]:
        raise ValueError(
            f"cannot copy the environment out of another process ({reasons[0]}): pass one that "
            "is made in this process"
        )
    makers = [partial(pickle.loads, answer) for answer in answers]
    if is_gymnasiums:
        return SyncVectorEnv(makers, autoreset_mode=env.autoreset_mode)
    return loaded(SB3, "DummyVecEnv")(makers)


def _pickled_member() -> bytes | str:
    """Runs in a worker, which an exception would kill. Only its caller holds the environment."""
    try:
        import cloudpickle

        env = inspect.currentframe().f_back.f_locals["env"]  # type: ignore[union-attr]
        while role_of(env) in ((Role.PASS, True), (Role.RECORD, True)) and is_env(env.env):
            env = env.env  # A monitor's open file would not travel.
        return bytes(cloudpickle.dumps(env))
    except Exception as error:
        return f"{type(error).__name__}: {error}"
