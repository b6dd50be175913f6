"""Reading a sweep's definition into cells. Every mistake is found here, before any work."""

import codecs
import hashlib
import inspect
import itertools
import math
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from eh_aoi_env import checks, extras
from eh_aoi_env.agents.scoring.episodes import Plan
from eh_aoi_env.agents.scoring.setups import take_apart
from eh_aoi_env.agents.training.recipes import checked_settings
from eh_aoi_env.baselines import catalog
from eh_aoi_env.experiments.sweep.cell import Cell
from eh_aoi_env.experiments.terminal import DEFAULT_ID, make_env
from eh_aoi_env.observations import Layout
from eh_aoi_env.task import Task

MAX_BYTES = 2**20
MAX_CELLS = 100_000
_KEYS = ("version", "seeds", "policies", "recipes", "scenarios", "evaluation")
_SCENARIO_KEYS = ("name", "env", "set", "grid")
_RECIPE_KEYS = ("recipe", "name", "settings")


def read_definition(path: Path) -> dict[str, Any]:
    """The TOML file's content, in UTF-8 or as Windows saves it: with a byte-order mark or CRLF."""
    if not path.is_file():
        raise ValueError(f"there is no file {path}")
    checks.size(f"bytes in {path}", path.stat().st_size, MAX_BYTES, "split the sweep")
    data = path.read_bytes()
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{path}, line {line}, is not UTF-8: save the file as UTF-8") from None
    if "\0" in text:
        raise ValueError(f"{path} is not UTF-8: save the file as UTF-8")
    try:
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a"))
    except tomllib.TOMLDecodeError as error:
        hint = " (put a path with backslashes in single quotes)" if "\\" in text else ""
        raise ValueError(f"{path} is not valid TOML: {error}{hint}") from None


def cells_of(definition: Mapping[str, Any], folder: Path) -> list[Cell]:
    """Every cell, in order. Trace files are looked for relative to `folder`."""
    checks.keywords(definition, _KEYS, "key")
    checks.whole("version", definition.get("version", 1), 1, 1)
    seeds = [checks.whole("seeds", seed, 0, 2**32 - 1) for seed in _list(definition, "seeds", [0])]
    policies, recipes = _list(definition, "policies", []), _list(definition, "recipes", [])
    if not policies and not recipes:
        raise ValueError("policies or recipes must name something to run")
    evaluation = _table(
        definition.get("evaluation", {}), "evaluation", ("episodes", "slots", "warmup")
    )

    cells: list[Cell] = []
    for index, entry in enumerate(_list(definition, "scenarios", [{}])):
        where = f"scenarios[{index}]"
        entry = _table(entry, where, _SCENARIO_KEYS)
        fixed, grid = (_table(entry.get(key, {}), f"{where}.{key}") for key in ("set", "grid"))
        with _at(f"{where}.grid"):
            axes = [_list(grid, keyword, None) for keyword in grid]
            if both := fixed.keys() & grid.keys():
                raise ValueError(f"{min(both)} is also in set")
        count = math.prod(map(len, axes)) * len(seeds) * (len(policies) + len(recipes))
        checks.size("cells", len(cells) + count, MAX_CELLS, "split the sweep")

        env_id = str(entry.get("env", DEFAULT_ID))
        for values in itertools.product(*axes):
            point = dict(zip(grid, values, strict=True))
            with _at(where):
                task = take_apart(make_env(env_id, _anchored(fixed | point, folder))).task
                inputs = _digest_of_inputs(task)
            with _at("evaluation"):
                Plan.for_network(task.network, 0, **evaluation)
            shown = point if "name" in entry else fixed | point
            words = [f"{key}={checks.shown(value)}" for key, value in shown.items()]
            name = " ".join([str(entry.get("name", env_id.split("/")[-1])), *words])
            for label, agent, settings, own in _agents(policies, recipes, task):
                cells += [
                    Cell(
                        name,
                        env_id,
                        fixed | point,
                        label,
                        own,
                        inputs,
                        agent,
                        settings,
                        seed,
                        evaluation,
                    )
                    for seed in seeds
                ]
    names: set[str] = set()
    for cell in cells:
        if str(cell) in names:
            raise ValueError(
                f"two cells are both {str(cell)!r}: remove one, or give each its own name"
            )
        names.add(str(cell))
    return cells


def _agents(
    policies: list[Any], recipes: list[Any], task: Task
) -> Iterator[tuple[str, str, dict[str, Any] | None, Task]]:
    """A label, the policy or recipe, any settings, and the task as that agent sees it."""
    for index, name in enumerate(policies):
        with _at(f"policies[{index}]"):
            kind = "ebsi" if catalog.lookup(name, task.scenario).observation == "ebsi" else "pbsi"
        yield name, name, None, replace(task, layout=Layout(kind))
    for index, entry in enumerate(recipes):
        where = f"recipes[{index}]"
        entry = _table({"recipe": entry} if isinstance(entry, str) else entry, where, _RECIPE_KEYS)
        changes = _table(entry.get("settings", {}), f"{where}.settings")
        with _at(where):
            settings = checked_settings(entry.get("recipe", ""), task, changes)
        if entry["recipe"] != "q-learning":
            extras.require("sb3", f"Recipe {entry['recipe']}")
        yield str(entry.get("name", entry["recipe"])), entry["recipe"], asdict(settings), task


@contextmanager
def _at(key: str) -> Iterator[None]:
    """Put the key in front of any complaint."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{key}: {error}") from None


def _list(table: Mapping[str, Any], key: str, default: list[Any] | None) -> list[Any]:
    value = table.get(key, default)
    if not isinstance(value, list | tuple | range) or not (value or default == []):
        raise ValueError(f"{key} must be a list that is not empty, got {checks.shown(value)}")
    return list(value)


def _table(value: Any, key: str, known: tuple[str, ...] | None = None) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise ValueError(f"{key} must be a table, got {checks.shown(value)}")
    with _at(key):
        checks.keywords(value, value if known is None else known, "key")
    return dict(value)


def _anchored(keywords: dict[str, Any], folder: Path) -> dict[str, Any]:
    def anchor(path: Any) -> Any:
        if isinstance(path, list):
            return list(map(anchor, path))
        if not isinstance(path, str):
            return path
        return str((folder / Path(path.replace("\\", "/")).expanduser()).resolve())

    return {key: anchor(value) if key == "trace_file" else value for key, value in keywords.items()}


def _digest_of_inputs(task: Task) -> str:
    """Changes when a trace file or the module of a plugged-in process does."""
    task.to_dict()  # Refuses live objects, whose content no digest could follow.
    digest = hashlib.sha256()
    for kind in task.network.kinds:
        paths = [kind.trace_file]
        for process in filter(None, kind.processes):
            if not type(process).__module__.startswith("eh_aoi_env."):
                with suppress(OSError, TypeError):
                    paths.append(inspect.getsourcefile(type(process)))
        for path in filter(None, paths):
            with Path(path).expanduser().open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
    digest.update(task.network.kind_of.tobytes())
    return digest.hexdigest()
