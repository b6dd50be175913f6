"""Opening whatever `--model` can name: a saved run, a reference agent, or a plain SB3 zip."""

import json
import pickle
import re
import zipfile
import zlib
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from eh_aoi_env import checks, extras
from eh_aoi_env.agents.importing import resolve, unpickling
from eh_aoi_env.agents.reference import ReferenceAgent
from eh_aoi_env.agents.scoring.compat import sb3_models
from eh_aoi_env.agents.training.runs import MODEL_FILES, RUN_FILE, Run
from eh_aoi_env.baselines.table import Table
from eh_aoi_env.files import PathLike

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm

MAX_BYTES = 2**31
# An SB3 zip does not name its algorithm. Each row has a mark that tells one apart (a saved
# attribute, or a module that the policy's class derives from), its package and its name. The first
# match wins.
_ALGORITHMS = (
    ("sb3_contrib.common.maskable.policies", "sb3_contrib", "MaskablePPO"),
    ("sb3_contrib.crossq.policies", "sb3_contrib", "CrossQ"),
    ("top_quantiles_to_drop_per_net", "sb3_contrib", "TQC"),
    ("n_delta", "sb3_contrib", "ARS"),
    ("sb3_contrib.common.recurrent.policies", "sb3_contrib", "RecurrentPPO"),
    ("cg_max_steps", "sb3_contrib", "TRPO"),
    ("n_quantiles", "sb3_contrib", "QRDQN"),
    ("clip_range", "stable_baselines3", "PPO"),
    ("exploration_rate", "stable_baselines3", "DQN"),
    ("target_entropy", "stable_baselines3", "SAC"),
    ("policy_delay", "stable_baselines3", "TD3"),
    ("gae_lambda", "stable_baselines3", "A2C"),
)
_DDPG = {"policy_delay": 1, "target_noise_clip": 0.0}  # SB3's DDPG is its TD3 with these.
_WAY_OUT = "load it with the class that saved it, and pass the model to evaluate or compare"


def load_agent(path: PathLike, *, trace_file: PathLike | None = None) -> Any:
    """The agent in a run's folder, a saved reference agent, or an SB3 zip.

    Loading an SB3 model or a learner's agent runs pickle, so open only files that you trust.
    Reference agents hold none.

    Args:
        path: A folder that `train` wrote, a file from `ReferenceAgent.save`, or a zip from
            Stable-Baselines3 or sb3-contrib.
        trace_file: Where a run's energy trace is now, if it has moved.

    Returns:
        A `TrainedAgent`, a `ReferenceAgent`, or a model of the algorithm that saved the zip, with
        the `VecNormalize` statistics that were saved beside it. Each has SB3's `predict`. A
        learner function's run gives a `Learned`, which `evaluate` and `compare` take.
    """
    path = Path(path)
    if not path.exists() and path.with_name(path.name + ".zip").is_file():
        path = path.with_name(path.name + ".zip")  # As SB3's own `load` does.
    if not path.exists():
        raise ValueError(f"there is no file or folder {path}")
    if path.name in (RUN_FILE, *MODEL_FILES) and path.with_name(RUN_FILE).is_file():
        path = path.parent
    if path.is_dir():
        return Run.read(path, trace_file).agent(path)
    try:
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(entry.file_size for entry in archive.infolist())
            checks.size(f"bytes in {path}", unpacked, MAX_BYTES, "it is too large for a model")
            saved = json.loads(archive.read("data")) if "data" in archive.namelist() else None
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        RuntimeError,
        UnicodeError,
        json.JSONDecodeError,
    ) as error:
        raise ValueError(
            f"{path} is no saved run, reference agent or SB3 model: {error}"
        ) from error
    return ReferenceAgent.load(path) if saved is None else _load_sb3(path, saved)


def named_agent(name: str) -> Any:
    """The agent that "module:attribute" names. Importing the module runs its code."""
    agent = resolve(name)
    if isinstance(agent, type):
        raise ValueError(f"{name} is a class: name an instance of it, or a function")
    if not (callable(agent) or hasattr(agent, "predict") or isinstance(agent, Table | Mapping)):
        raise ValueError(f"{name} is no agent: it needs a predict method or must be a function")
    return agent


def _load_sb3(path: Path, saved: object) -> "BaseAlgorithm":
    """The model in a zip, given the JSON of its "data" entry."""
    extras.require("sb3", f"Loading {path}")
    if not isinstance(saved, dict):
        raise ValueError(f"{path} is damaged: its data is no object")
    policy = saved.get("policy_class")
    maker = str(policy.get("__module__", "")).partition(".")[0] if isinstance(policy, dict) else ""
    if maker == "sbx":  # Its algorithms save the same attributes as SB3's, around JAX networks.
        raise ValueError(f"{path} was saved by sbx, not by Stable-Baselines3: {_WAY_OUT}")
    verdict = "is damaged"
    if maker not in ("", "stable_baselines3", "sb3_contrib"):
        verdict = f"has a policy from {maker}, and does not open as an SB3 model ({_WAY_OUT})"
    with unpickling(path, verdict):
        algorithm = _algorithm_of(saved)
        model = algorithm.load(path, device="cpu") if algorithm else None
    if model is None:
        raise ValueError(f"{path} is from an algorithm that cannot be recognised: {_WAY_OUT}")

    statistics = _statistics_of(path, sb3_models.had_vec_normalize(model))
    if statistics is None and sb3_models.needs_statistics(model):
        wanted = path.with_name(f"{_stem(path)}_vecnormalize.pkl")
        raise ValueError(f"{path} trained under VecNormalize: save that as {wanted}")
    if statistics is not None:
        with unpickling(statistics):
            normalizer = pickle.loads(statistics.read_bytes())
            shape = vars(normalizer)["observation_space"].shape
        if shape != model.observation_space.shape:
            raise ValueError(f"{statistics} is for observations of shape {shape}, unlike {path}")
        sb3_models.attach_normalizer(model, normalizer)
    return model


def _algorithm_of(saved: dict[str, Any]) -> "type[BaseAlgorithm] | None":
    from stable_baselines3.common.save_util import json_to_data

    policy = json_to_data(json.dumps({"class": saved.get("policy_class")})).get("class")
    marks = {*saved, *(base.__module__ for base in getattr(policy, "__mro__", ()))}
    for mark, package, name in _ALGORITHMS:
        if mark in marks:
            is_ddpg = name == "TD3" and _DDPG.items() <= saved.items()
            return getattr(import_module(package), "DDPG" if is_ddpg else name)  # type: ignore[no-any-return]
    return None


def _stem(path: Path) -> str:
    return path.name.removesuffix(".zip")


def _statistics_of(path: Path, was_normalized: bool) -> Path | None:
    """The file that holds a model's `VecNormalize`, if there is one.

    A file that is not named after the model may be another's, so it counts only if the model is
    known to have trained under `VecNormalize`.
    """
    stem = _stem(path)
    by_steps = re.sub(r"(_\d+_steps)$", r"_vecnormalize\1", stem)  # As CheckpointCallback has it.
    names = [f"{each}.pkl" for each in (f"{stem}_vecnormalize", by_steps) if each != stem]
    candidates = [path.parent / name for name in names]
    if was_normalized:
        candidates += [path.parent / name for name in ("vecnormalize.pkl", "vec_normalize.pkl")]
        # RL Zoo keeps it in a folder that is named for the environment, as its last model is.
        in_folders = sorted(path.parent.glob("*/vecnormalize.pkl"))
        zoos = [each for each in in_folders if each.with_name("config.yml").is_file()]
        candidates += [path.parent / stem / "vecnormalize.pkl", *(zoos if len(zoos) == 1 else ())]
    return next(filter(Path.is_file, candidates), None)
