"""A stored cell is reused exactly while it is still right."""

import json
import shutil
import sys
from pathlib import Path

import pytest

from eh_aoi_env.experiments.jobs import code, engines
from eh_aoi_env.experiments.jobs.job import Order, Outcome
from eh_aoi_env.experiments.jobs.store import Store
from eh_aoi_env.experiments.sweep import run_sweep
from eh_aoi_env.experiments.sweep.definition import cells_of

pytestmark = pytest.mark.usefixtures("blank_figures")
STORED = Path(__file__).parents[2] / "released/stored"
FACTORY = """
from eh_aoi_env.processes import MarkovModulated

def channel():
    from .rates import SUCCESS
    return MarkovModulated([[1.0]], [SUCCESS])
"""
SWEEP = {
    "policies": ["greedy"],
    "scenarios": [
        {"name": "plain", "set": {"battery_capacity": 3, "max_age": 12}},
        {
            "name": "own",
            "set": {"battery_capacity": 3, "max_age": 12, "channel": "lab.radio:channel"},
        },
    ],
    "evaluation": {"episodes": 2, "slots": 200},
}


@pytest.fixture
def lab(tmp_path, monkeypatch):
    """A user's package, whose factory returns one of our processes."""
    package = tmp_path / "lab"
    package.mkdir()
    sources = {"__init__": "", "radio": FACTORY, "rates": "SUCCESS = 1.0", "unused": ""}
    for name, source in sources.items():
        (package / f"{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    yield package
    for name in [name for name in sys.modules if name.split(".")[0] == "lab"]:
        del sys.modules[name]


def test_an_edit_recomputes_its_cells_with_the_new_code(lab, tmp_path, scheduler):
    """This process keeps the module as it first imported it, as a notebook and Dask would."""
    first = run_sweep(SWEEP, tmp_path, scheduler=scheduler)
    (lab / "unused.py").write_text("x = 1")
    assert run_sweep(SWEEP, tmp_path, scheduler=scheduler).reused == 2
    (lab / "rates.py").write_text("SUCCESS = 0.0")
    second = run_sweep(SWEEP, tmp_path, scheduler=scheduler)
    assert (second.computed, second.reused) == (1, 1)
    assert first.rows[1]["wasted_rate"] < first.rows[1]["command_rate"]
    assert second.rows[1]["wasted_rate"] == second.rows[1]["command_rate"] > 0


@pytest.mark.parametrize(
    ("source", "imported"),
    [
        ("import lab.unused", True),
        ("from lab import unused as other", True),
        ("from . import unused", True),
        ("from .unused import *", True),
        ("import importlib\nimportlib.import_module('lab.unused')", True),
        ("import json, numpy, eh_aoi_env, not_installed  # lab.unused", False),
    ],
)
def test_imports_are_followed_through_the_users_modules_only(lab, source, imported):
    (lab / "rates.py").write_text(source)
    expected = ["lab", "lab.radio", "lab.rates", *["lab.unused"] * imported]
    assert list(code.user_code(["lab.radio:channel"])) == expected


def test_a_worker_with_other_code_is_refused(lab, tmp_path):
    order = Order.of(cells_of(SWEEP, tmp_path)[1])
    (lab / "rates.py").write_text("SUCCESS = 0.5")
    assert "other code: its module lab.rates" in order.carry_out(tmp_path).error
    assert "other code: its eh-aoi-env" in engines._run_for_dask("sweep", "another", b"").error


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("cell", "4.5", "4.6"),
        ("cell", '"version": 1', '"version": "x"'),
        ("cell", '"checksum"', '"checksun"'),
        ("cell", "}", ""),
        ("cell", "{", "\xff"),
        ("model", "weights", "weighs"),
    ],
)
def test_damage_is_named_and_the_cell_is_not_reused(tmp_path, name, old, new):
    (cell,), store = cells_of({"policies": ["cn"]}, tmp_path), Store(tmp_path)
    result = {"report": {"cost": 4.5}, "versions": {}}
    assert store.write(cell, Outcome(result, {"model": b"weights"})) == store.read(cell)
    path = next(tmp_path.glob("cells/*" if name == "cell" else "runs/*/model"))
    path.write_text(path.read_text().replace(old, new), encoding="latin-1")
    with pytest.warns(UserWarning, match=f"{path.name} is damaged"):
        assert store.read(cell) is None
    damaged = path.read_bytes()
    assert store.write(cell, Outcome(result, {"model": b"new"})) == store.read(cell)
    assert damaged in [
        each.read_bytes() for each in tmp_path.glob("replaced/**/*") if each.is_file()
    ]


@pytest.fixture
def first_cell(tmp_path):
    """Store, with changes, the cell that release 0.1.0 wrote for CN."""
    stored = json.loads((STORED / "sweep-cell-v1.json").read_text())
    (tmp_path / "cells").mkdir()

    def write(version=1, **report):
        changed = stored | {"version": version, "report": stored["report"] | report}
        (tmp_path / "cells" / f"{stored['key']}.json").write_text(json.dumps(changed))

    return write


def test_a_cell_of_the_first_release_is_reused_and_a_newer_format_refused(first_cell, tmp_path):
    first_cell()
    result = run_sweep({"policies": ["cn"]}, tmp_path)
    assert (result.reused, result.rows[0]["cost"]) == (1, pytest.approx(4.566968))
    first_cell(version=2)
    with pytest.raises(ValueError, match="version 2"):
        run_sweep({"policies": ["cn"]}, tmp_path)


@pytest.mark.parametrize("damage", [{"cost": "4.5"}, {"cost": 4.0}, {"ci95": None}, {"notes": 3}])
def test_damage_shows_without_a_checksum_too(first_cell, tmp_path, damage):
    first_cell(**damage)
    with pytest.warns(UserWarning, match="is damaged"):
        assert Store(tmp_path).read(*cells_of({"policies": ["cn"]}, tmp_path)) is None


@pytest.mark.usefixtures("in_process")
def test_what_the_first_release_left_unbounded_is_scored_again_but_not_retrained(tmp_path):
    folder = shutil.copytree(STORED / "sweep-0.1", tmp_path / "old")
    runs = {path: path.read_bytes() for path in folder.glob("runs/*/*")}
    result = run_sweep(folder / "study.toml", folder, workers=1)
    assert (result.reused, result.computed) == (2, 2)
    steady, _, *bursty = result.rows
    assert steady["mean_age"] is None
    assert "0.1.0, which measured no ages" in steady["notes"]
    assert all(row["bound"] > 0 and row["mean_age"] > 1 for row in bursty)
    assert {path: path.read_bytes() for path in folder.glob("runs/*/*")} == runs
    assert len(list(folder.glob("replaced/*/cell.json"))) == 2


@pytest.mark.usefixtures("in_process")
def test_a_trained_agent_outlasts_a_failed_scoring_and_a_new_release(tmp_path, monkeypatch):
    """Jobs run in this process here, so that the scoring can be broken and training forbidden."""

    def broken(*_, **__):
        raise RuntimeError("broken")

    (tmp_path / "sun.csv").write_text("ghi\n0\n200\n800\n100\n")
    small = {"battery_capacity": 3, "max_age": 8, "trace_step_seconds": 600}
    sweep = {
        "recipes": [{"recipe": "q-learning", "settings": {"steps": 512, "envs": 256}}],
        "scenarios": [{"set": small | {"trace_file": tmp_path / "sun.csv"}}],
        "evaluation": {"episodes": 2, "slots": 100},
    }
    with monkeypatch.context() as patch:
        patch.setattr("eh_aoi_env.experiments.sweep.cell.evaluate", broken)
        (reason,) = run_sweep(sweep, tmp_path).failures.values()
    (run,) = tmp_path.glob("runs/*")
    assert reason == f"RuntimeError: broken (what it saved is in runs/{run.name})"

    monkeypatch.setattr("eh_aoi_env.experiments.sweep.cell.train", broken)
    scored = run_sweep(sweep, tmp_path)
    (run / "notes.txt").write_text("mine")
    before = {path: path.read_bytes() for path in run.rglob("*") if path.is_file()}
    monkeypatch.setattr("eh_aoi_env.experiments.jobs.store.__version__", "99")
    scenario = {"set": small | {"trace_file": (tmp_path / "sun.csv").rename(tmp_path / "new.csv")}}
    again = run_sweep(sweep | {"scenarios": [scenario]}, tmp_path)
    assert (scored.computed, again.computed, scored.failures | again.failures) == (1, 1, {})
    assert again.rows[0]["cost"] == scored.rows[0]["cost"]
    assert {path: path.read_bytes() for path in before} == before
