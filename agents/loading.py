"""Opening whatever `--model` can name: a saved run, a reference agent, or a plain SB3 zip."""

import json
import pickle
import re
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from operator import attrgetter
from pathlib import Path
from typing import Any

from eh_aoi_env import checks, extras
from eh_aoi_env.agents.reference import ReferenceAgent
from eh_aoi_env.agents.scoring.compat.sb3_models import had_vec_normalize, needs_statistics
from eh_aoi_env.agents.training.runs import RUN_FILE, Run, TrainedAgent
from eh_aoi_env.baselines.table import Table
from eh_aoi_env.files import PathLike

MAX_BYTES = 2**31
# What only this algorithm saves, with where the algorithm lives. The first match wins.
_ALGORITHMS = (
    ("sb3_contrib.common.maskable.policies", "sb3_contrib", "MaskablePPO"),
    ("sb3_contrib.crossq.policies", "sb3_contrib", "CrossQ"),
    ("top_quantiles_to_drop_per_net", "sb3_contrib", "TQC"),
    ("n_delta", "sb3_contrib", "ARS"),
    ("_last_lstm_states", "sb3_contrib", "RecurrentPPO"),
    ("cg_max_steps", "sb3_contrib", "TRPO"),
    ("n_quantiles", "sb3_contrib", "QRDQN"),
    ("clip_range", "stable_baselines3", "PPO"),
    ("exploration_rate", "stable_baselines3", "DQN"),
    ("target_entropy", "stable_baselines3", "SAC"),
    ("policy_delay", "stable_baselines3", "TD3"),
    ("gae_lambda", "stable_baselines3", "A2C"),
)


def load_agent(path: PathLike, *, trace_file: PathLike | None = None) -> Any:
    """The agent in a run's folder, a saved reference agent, or an SB3 zip.

    Loading an SB3 model runs pickle, so open only files that you trust. Reference agents hold none.
    `trace_file` stands in for a run's own trace, if that is no longer where it was.
    """
    path = Path(path)
    if not path.exists() and path.with_name(path.name + ".zip").is_file():
        path = path.with_name(path.name + ".zip")  # As SB3's own `load` does.
    if not path.exists():
        raise ValueError(f"there is no file or folder {path}")
    if path.name in (RUN_FILE, "model.zip", "table.npz") and path.with_name(RUN_FILE).is_file():
        path = path.parent
    if path.is_dir():
        run = Run.read(path, trace_file)
        return TrainedAgent(run.learner(path), run.task)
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
    module, _, attribute = name.partition(":")
    if not all(part.isidentifier() for part in (*module.split("."), *attribute.split("."))):
        raise ValueError(f"a policy of your own is named as module:function, got {name!r}")
    try:
        agent = attrgetter(attribute)(import_module(module))
    except Exception as error:
        raise ValueError(f"cannot load {name}: {type(error).__name__}: {error}") from error
    if isinstance(agent, type):
        raise ValueError(f"{name} is a class: name an instance of it, or a function")
    if not (callable(agent) or hasattr(agent, "predict") or isinstance(agent, Table | Mapping)):
        raise ValueError(f"{name} is no agent: it needs a predict method or must be a function")
    return agent


def _load_sb3(path: Path, saved: Any) -> Any:
    extras.require("sb3", f"Loading {path}")
    if not isinstance(saved, dict):
        raise ValueError(f"{path} is damaged: its data is no object")
    found = next((entry for entry in _ALGORITHMS if entry[0] in _marks(saved)), None)
    if found is None:
        raise ValueError(f"{path} is from an algorithm that cannot be recognised: use evaluate")
    _, package, name = found
    with _refusing_damage(path):
        model = getattr(import_module(package), name).load(path, device="cpu")

    statistics = _statistics_of(path, had_vec_normalize(model))
    if statistics is None and needs_statistics(model):
        wanted = path.with_name(f"{_stem(path)}_vecnormalize.pkl")
        raise ValueError(f"{path} trained under VecNormalize: save that as {wanted}")
    if statistics is not None:
        with _refusing_damage(statistics):
            normalizer = pickle.loads(statistics.read_bytes())
            shape = vars(normalizer)["observation_space"].shape
        if shape != model.observation_space.shape:
            raise ValueError(f"{statistics} is for observations of shape {shape}, unlike {path}")
        model._vec_normalize_env = normalizer
    return model


def _marks(saved: dict[str, Any]) -> set[str]:
    """The saved attributes' names, and the module of the policy's class."""
    policy = saved.get("policy_class")
    return {*saved, str(policy.get("__module__")) if isinstance(policy, dict) else ""}


def _stem(path: Path) -> str:
    return path.name.removesuffix(".zip")


def _statistics_of(path: Path, had_some: bool) -> Path | None:
    """The file of a model's `VecNormalize`. One that is not named for it may be another model's."""
    stem = _stem(path)
    by_steps = re.sub(r"(_\d+_steps)$", r"_vecnormalize\1", stem)  # As CheckpointCallback has it.
    names = [f"{each}.pkl" for each in (f"{stem}_vecnormalize", by_steps) if each != stem]
    candidates = [path.parent / name for name in names]
    if had_some:
        candidates += [path.parent / name for name in ("vecnormalize.pkl", "vec_normalize.pkl")]
        # RL Zoo keeps it in a folder that is named for the environment, as its last model is.
        in_folders = sorted(path.parent.glob("*/vecnormalize.pkl"))
        zoos = [each for each in in_folders if each.with_name("config.yml").is_file()]
        candidates += [path.parent / stem / "vecnormalize.pkl", *(zoos if len(zoos) == 1 else ())]
    return next(filter(Path.is_file, candidates), None)


@contextmanager
def _refusing_damage(path: Path) -> Iterator[None]:
    """Turn whatever unpickling a damaged file raises into one line that names it."""
    try:
        yield
    except extras.MissingExtraError:
        raise
    except ImportError as error:
        raise ValueError(f"{path} needs the package {error.name}, which is missing") from error
    except Exception as error:
        reason = f"{type(error).__name__}: {error}".splitlines()[0][:200]
        raise ValueError(f"{path} is damaged: {reason}") from error
