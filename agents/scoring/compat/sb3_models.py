"""What a Stable-Baselines3 model remembers of the environment that it was trained in.

A model scored without its `VecNormalize` or its wrappers gives a wrong cost, and the only evidence
of either is the last observation of its training. SB3 keeps that in private attributes. This file
alone uses them, and where they are missing the score carries a warning instead.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env.agents.scoring.compat.object_graph import loaded
from eh_aoi_env.agents.scoring.forms import by_row
from eh_aoi_env.problem import Problem

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm
    from stable_baselines3.common.vec_env import VecNormalize

# The last observation as the model saw it, and as it was before any `VecNormalize`.
_LAST, _ORIGINAL = "_last_obs", "_last_original_obs"
_COUNTS = ("request", "inferred", "battery", "reported", "age", "failures", "since_failure")


def attach_normalizer(model: "BaseAlgorithm", normalizer: "VecNormalize") -> None:
    """Make `model.get_vec_normalize_env()` return `normalizer`, which wraps no environment."""
    model._vec_normalize_env = normalizer
    if model.get_vec_normalize_env() is not normalizer:
        vars(model)["get_vec_normalize_env"] = lambda: normalizer


def had_vec_normalize(model: object) -> bool:
    """Whether it is certain that a model trained under `VecNormalize`.

    An on-policy model keeps the original observation only then. An off-policy one always does.
    """
    if getattr(model, _ORIGINAL, None) is None:
        return False
    return not _is_off_policy(model) or _was_last_normalized(model) is True


def needs_statistics(model: object) -> bool:
    """Whether a model may have learned from observations that `VecNormalize` had changed."""
    return had_vec_normalize(model) and _was_last_normalized(model) is not False


def own_normalizer(model: object) -> "VecNormalize | None":
    """The `VecNormalize` that is attached to the model. One that has lost its own is refused."""
    attached: VecNormalize | None = getattr(model, "get_vec_normalize_env", lambda: None)()
    if attached is None and needs_statistics(model):
        raise ValueError(
            "the model was trained under VecNormalize: pass an environment with its statistics, "
            "from VecNormalize.load"
        )
    return attached


def has_own_predict(model: object) -> bool:
    """Whether `predict` is Stable-Baselines3's own, which takes each row as an episode."""
    owners = (
        getattr(model, "predict", None),
        getattr(getattr(model, "policy", model), "predict", None),
    )
    packages = {str(getattr(each, "__module__", "")).partition(".")[0] for each in owners}
    return packages <= {"stable_baselines3", "sb3_contrib"}


def check_masks(model: object, has_masks: bool) -> None:
    """Refuse a model that learned with action masks, where the environment has none."""
    if not has_masks and isinstance(model, loaded("sb3_contrib", "MaskablePPO")):
        raise ValueError(
            "a MaskablePPO model needs its action masks: pass the environment inside its "
            "ActionMasker, or name an ID that is registered with it"
        )


def foreign_observation(model: object, task: Problem) -> str:
    """A warning if the model may have trained on observations that `task` cannot give, or ""."""
    is_sb3 = isinstance(model, loaded("stable_baselines3.common.base_class", "BaseAlgorithm"))
    if is_sb3 and not (hasattr(model, _LAST) and hasattr(model, _ORIGINAL)):
        return (
            "with this version of Stable-Baselines3 it cannot be checked whether the model trained "
            "under VecNormalize or other wrappers: if it did, pass an environment that has them"
        )
    last = getattr(model, _LAST, None)
    if last is None and _is_off_policy(model) and getattr(model, _ORIGINAL) is not None:
        return (
            "loading with env= dropped the only sign of whether the model trained under "
            "VecNormalize: if it did, this score is wrong. Load it without env="
        )
    is_ours = "age" in task.measured  # Of a system's columns nothing is known.
    if not (is_ours and isinstance(last, np.ndarray)) or last.size % len(task.columns):
        return ""
    columns = dict(zip(task.columns, last.reshape(-1, len(task.columns)).T, strict=True))
    for name, values in columns.items():
        lowest = 1 if name == "age" else 0
        if values.min() < lowest or (name in _COUNTS and not _is_whole(values)):
            return (
                f"the model's last observation in training had a value for {name} that this "
                "environment cannot give: it seems to need the wrappers that it was trained in"
            )
    return ""


def _is_off_policy(model: object) -> bool:
    module = "stable_baselines3.common.off_policy_algorithm"
    return isinstance(model, loaded(module, "OffPolicyAlgorithm"))


def _was_last_normalized(model: Any) -> bool | None:
    """Whether the last observation was normalised, or None if that cannot be told."""
    last = getattr(model, _LAST, None)  # Loading onto an environment drops it.
    if last is None:
        return None
    if not all(map(model.observation_space.contains, by_row(last))):
        return True
    if isinstance(last, dict):
        return None
    # The first column counts requests, so it is a whole number until it is normalised.
    return _is_whole(getattr(model, _ORIGINAL)[..., 0]) and not _is_whole(last[..., 0])


def _is_whole(values: NDArray[np.floating]) -> bool:
    return bool(np.all(values == np.round(values)))
