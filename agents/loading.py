"""Opening whatever `--model` can name: a saved run, a reference agent, or a plain SB3 zip."""

import json
import pickle
import re
import zipfile
from importlib import import_module
from pathlib import Path
from typing import Any

from eh_aoi_env import checks, extras
from eh_aoi_env.agents.reference import ReferenceAgent
from eh_aoi_env.agents.scoring.calling import was_normalized
from eh_aoi_env.agents.training.runs import RUN_FILE, Run, TrainedAgent
from eh_aoi_env.files import PathLike

MAX_BYTES = 2**31
# An attribute that only this algorithm saves, with where the algorithm lives. The first match wins.
_ALGORITHMS = (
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
    except (zipfile.BadZipFile, json.JSONDecodeError) as error:
        raise ValueError(
            f"{path} is no saved run, reference agent or SB3 model: {error}"
        ) from error
    return ReferenceAgent.load(path) if saved is None else _load_sb3(path, saved)


def _load_sb3(path: Path, saved: dict[str, Any]) -> Any:
    extras.require("sb3", f"Loading {path}")
    found = next((entry for entry in _ALGORITHMS if entry[0] in saved), None)
    if found is None:
        raise ValueError(f"{path} is from an algorithm that cannot be recognised: use evaluate")
    _, package, name = found
    try:
        model = getattr(import_module(package), name).load(path, device="cpu")
    except ImportError as error:
        raise ValueError(f"{path} needs the package {error.name}, which is missing") from error

    if was_normalized(model):
        # The second is how SB3's CheckpointCallback names them.
        by_steps = re.sub(r"(_\d+_steps)$", r"_vecnormalize\1", path.stem)
        stems = (f"{path.stem}_vecnormalize", by_steps, "vecnormalize", "vec_normalize")
        candidates = [path.with_name(f"{stem}.pkl") for stem in stems if stem != path.stem]
        statistics = next(filter(Path.is_file, candidates), None)
        if statistics is None:
            raise ValueError(f"{path} trained under VecNormalize: save that as {candidates[0]}")
        model._vec_normalize_env = pickle.loads(statistics.read_bytes())
    return model
