"""Reading a sweep's definition into cells. Every mistake is found here, before any work."""

import codecs
import hashlib
import itertools
import json
import math
import tomllib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from itertools import filterfalse
from pathlib import Path
from typing import Any

from eh_aoi_env import checks, extras, files
from eh_aoi_env.agents.loading import named_agent
from eh_aoi_env.agents.scoring.compat.layers import bare_problem
from eh_aoi_env.agents.scoring.episodes import Plan
from eh_aoi_env.agents.training.recipes import recipe_for, settings_for
from eh_aoi_env.agents.training.runs import with_trace_files
from eh_aoi_env.baselines.kinds import baselines_of
from eh_aoi_env.experiments.jobs.code import user_code
from eh_aoi_env.experiments.jobs.job import digest_of
from eh_aoi_env.experiments.sweep.cell import Cell, Point
from eh_aoi_env.experiments.terminal import DEFAULT_ID, make_env
from eh_aoi_env.problem import Problem
from eh_aoi_env.processes.catalog import Processes, is_built_in

MAX_BYTES = 2**20
MAX_CELLS = 100_000
_KEYS = ("version", "seeds", "policies", "recipes", "scenarios", "evaluation", "violations")
_VIOLATIONS = (5, 10, 20, 50)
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


def cells_of(
    definition: Mapping[str, Any], folder: Path, more_policies: Iterable[str] = ()
) -> list[Cell]:
    """Every cell, in order. Trace files are looked for relative to `folder`."""
    definition = files.plain(definition)
    checks.keywords(definition, _KEYS, "key")
    checks.whole("version", definition.get("version", 1), 1, 1)
    seeds = [checks.whole("seeds", seed, 0, 2**32 - 1) for seed in _list(definition, "seeds", [0])]
    policies, recipes = _list(definition, "policies", []), _list(definition, "recipes", [])
    policies += [name for name in dict.fromkeys(more_policies) if name not in policies]
    if not policies and not recipes:
        raise ValueError("policies or recipes must name something to run")
    evaluation = _table(
        definition.get("evaluation", {}), "evaluation", ("episodes", "slots", "warmup")
    )
    ages = _list(definition, "violations", list(_VIOLATIONS))
    deadlines = tuple(checks.whole("violations", age, 0) for age in ages)

    code_of = cache(user_code)
    cells: list[Cell] = []
    for point in _points(definition, folder, len(seeds) * (len(policies) + len(recipes))):
        with _at("evaluation"):
            Plan.of(point.task, 0, **evaluation)
        for label, agent, settings, task in _agents(policies, recipes, point.task):
            with _at(f"{label} in {point.name}"):
                code = code_of(frozenset((agent, *_plug_ins(task))))
            inputs = _digest_of_inputs(task, code)
            cell = Cell(point, label, task, code, inputs, agent, settings, 0, evaluation, deadlines)
            cells += [replace(cell, seed=seed) for seed in seeds]
    for name, count in Counter(map(str, cells)).items():
        if count > 1:
            raise ValueError(f"two cells are both {name!r}: remove one, or give each its own name")
    return cells


def _points(definition: Mapping[str, Any], folder: Path, cells_each: int) -> list[Point]:
    """Every scenario at every point of its grid."""

    def locate(name: str) -> Path:
        return folder / Path(name.replace("\\", "/")).expanduser()

    points: list[Point] = []
    spellings = []  # Each name with nothing left out.
    for index, entry in enumerate(_list(definition, "scenarios", [{}])):
        where = f"scenarios[{index}]"
        entry = _table(entry, where, _SCENARIO_KEYS)
        fixed, grid = (_table(entry.get(key, {}), f"{where}.{key}") for key in ("set", "grid"))
        with _at(f"{where}.grid"):
            axes = [_list(grid, keyword, None) for keyword in grid]
            if both := fixed.keys() & grid.keys():
                raise ValueError(f"{min(both)} is also in set")
        count = (len(points) + math.prod(map(len, axes))) * cells_each
        checks.size("cells", count, MAX_CELLS, "split the sweep")

        env_id = str(entry.get("env", DEFAULT_ID))
        for values in itertools.product(*axes):
            given = fixed | dict(zip(grid, values, strict=True))
            with _at(where):
                task = bare_problem(make_env(env_id, with_trace_files(given, locate)), "A sweep")
                stored = task.to_dict()  # Refuses live objects, which no digest could follow.
            keywords = {key: _as_json(value, stored.get(key)) for key, value in given.items()}
            shown = {key: keywords[key] for key in (grid if "name" in entry else given)}
            words = [f"{key}={checks.shown(value)}" for key, value in shown.items()]
            name = " ".join([str(entry.get("name", env_id.split("/")[-1])), *words])
            points.append(Point(name, env_id, keywords, task))
            spellings.append(digest_of(str(entry.get("name", env_id)), shown)[:6])

    namesakes = Counter(
        name for name, _ in {(p.name, s) for p, s in zip(points, spellings, strict=True)}
    )
    return [
        point._replace(name=f"{point.name} #{spelling}") if namesakes[point.name] > 1 else point
        for point, spelling in zip(points, spellings, strict=True)
    ]


def _agents(
    policies: list[Any], recipes: list[Any], task: Problem
) -> Iterator[tuple[str, str, dict[str, Any] | None, Problem]]:
    """A label, the policy or recipe, any settings, and the task as that agent sees it."""
    for index, name in enumerate(policies):
        with _at(f"policies[{index}]"):
            if isinstance(name, str) and ":" in name:
                named_agent(name)
                own = task
            else:
                own = baselines_of(task).view_for(name)
        yield name, name, None, own
    for index, entry in enumerate(recipes):
        where = f"recipes[{index}]"
        entry = _table({"recipe": entry} if isinstance(entry, str) else entry, where, _RECIPE_KEYS)
        changes = _table(entry.get("settings", {}), f"{where}.settings")
        with _at(where):
            recipe = recipe_for(entry.get("recipe", ""), task)
            settings = settings_for(recipe, task, changes)
            if ":" not in recipe and recipe not in ("q-learning", "ppo-twins"):
                extras.require("sb3", f"Recipe {recipe}")
        yield str(entry.get("name", entry["recipe"])), recipe, settings, task


def _plug_ins(task: Problem) -> set[str]:
    """The "module:name" of each system, and of each process that is not built in."""
    keywords, names = task.to_dict(), set()
    for given in (keywords.get(keyword, []) for keyword in ("system", *Processes._fields)):
        for value in filterfalse(is_built_in, given if isinstance(given, list) else [given]):
            name = value if isinstance(value, str) else str(value["entry_point"])
            names.add(name if ":" in name else ":".join(name.rsplit(".", 1)))
    return names


def _digest_of_inputs(task: Problem, code: dict[str, str]) -> str:
    """Changes when a trace file does, or any of the user's modules in `code`."""
    digests = [files.digest(Path(path).expanduser()) for path in task.input_files()]
    # In this order, a cell that depends on nothing more keeps the key that it was stored under.
    digests += [digest for digest in code.values() if digest not in digests]
    return hashlib.sha256(bytes.fromhex("".join(digests)) + task.kind_of.tobytes()).hexdigest()


@contextmanager
def _at(key: str) -> Iterator[None]:
    """Put the key in front of any complaint."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{key}: {error}") from None


def _list(table: Mapping[str, Any], key: str, default: list[Any] | None) -> list[Any]:
    value = table.get(key, default)
    if not isinstance(value, list | tuple) or not (value or default == []):
        raise ValueError(f"{key} must be a list that is not empty, got {checks.shown(value)}")
    return list(value)


def _table(value: object, key: str, known: tuple[str, ...] | None = None) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise ValueError(f"{key} must be a table, got {checks.shown(value)}")
    with _at(key):
        checks.keywords(value, value if known is None else known, "key")
    return dict(value)


def _as_json(value: object, stored: object) -> object:
    """A keyword as JSON data. One that holds a function is given as the task stores it."""
    try:
        return json.loads(json.dumps(value, allow_nan=False))
    except (TypeError, ValueError):
        return stored
