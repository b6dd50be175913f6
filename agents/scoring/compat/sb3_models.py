"""What a Stable-Baselines3 model remembers of the environment that it was trained in."""

from collections.abc import Callable
from typing import Any

import numpy as np

from eh_aoi_env.agents.scoring.compat.object_graph import loaded
from eh_aoi_env.agents.scoring.forms import by_row, stacked
from eh_aoi_env.task import Task

_COUNTS = ("request", "inferred", "battery", "reported", "age", "failures", "since_failure")


def had_vec_normalize(model: Any) -> bool:
    """Whether it is certain that a model trained under `VecNormalize`.

    SB3 keeps the original observation only then, except off policy, where it always does.
    """
    if getattr(model, "_last_original_obs", None) is None:
        return False
    return not _is_off_policy(model) or _was_last_changed(model) is True


def _is_off_policy(model: Any) -> bool:
    module = "stable_baselines3.common.off_policy_algorithm"
    return isinstance(model, loaded(module, "OffPolicyAlgorithm"))


def needs_statistics(model: Any) -> bool:
    """Whether a model may have learned from observations that `VecNormalize` had changed."""
    return had_vec_normalize(model) and _was_last_changed(model) is not False


def _was_last_changed(model: Any) -> bool | None:
    """Whether the last observation is unlike the original ones. Loading may have dropped it."""
    last, original = model._last_obs, model._last_original_obs
    if last is None:
        return None
    if not all(map(model.observation_space.contains, by_row(last))):
        return True
    if isinstance(last, dict):
        return None
    # A request is a whole number in every slot, and is none once it is normalised.
    return bool(_is_whole(original[..., 0]) and not _is_whole(last[..., 0]))


def own_normalizer(model: Any) -> list[Callable[[Any], Any]]:
    """The `VecNormalize` that a model is attached to, as a filter, if it has or needs one."""
    attached = getattr(model, "get_vec_normalize_env", lambda: None)()
    if attached is None and needs_statistics(model):
        raise ValueError(
            "the model was trained under VecNormalize: pass an environment with its statistics, "
            "from VecNormalize.load"
        )
    if attached is None:
        return []
    shape = attached.observation_space.shape
    return [
        lambda rows: by_row(
            attached.normalize_obs(np.reshape(rows, (-1, *shape)) if shape else stacked(rows))
        )
    ]


def check_masks(model: Any, has_masks: bool) -> None:
    """Refuse a model that learned behind action masks, where there are none."""
    if not has_masks and isinstance(model, loaded("sb3_contrib", "MaskablePPO")):
        raise ValueError(
            "a MaskablePPO model needs its action masks: pass the environment inside its "
            "ActionMasker, or name an ID that is registered with it"
        )


def foreign_observation(model: Any, task: Task) -> str:
    """A warning if the model's last observation in training is one that `task` cannot give."""
    last = getattr(model, "_last_obs", None)
    if last is None and _is_off_policy(model) and model._last_original_obs is not None:
        return (
            "loading with env= dropped the only sign of whether the model trained under "
            "VecNormalize: if it did, this score is wrong. Load it without env="
        )
    if not isinstance(last, np.ndarray) or last.size % task.layout.width:
        return ""
    columns = dict(zip(task.layout.columns, last.reshape(-1, task.layout.width).T, strict=True))
    for name, values in columns.items():
        if values.min() < (name == "age") or (name in _COUNTS and not _is_whole(values)):
            return (
                f"the model's last observation in training had a value for {name} that this "
                "environment cannot give: it seems to need the wrappers that it was trained in"
            )
    return ""


def _is_whole(values: Any) -> bool:
    return bool(np.all(values == np.round(values)))
