import csv
import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

from eh_aoi_env.experiments.sweep import run_sweep
from eh_aoi_env.experiments.sweep.definition import cells_of, read_definition

SWEEP = """
seeds = [0, 1]
policies = ["cn", "random"]
recipes = [{ recipe = "q-learning", settings = { steps = 4096, envs = 16 } }]
evaluation = { episodes = 3, slots = 200, warmup = 50 }

[[scenarios]]
name = "=café $x$"
grid = { success_prob = [0.4] }

[[scenarios]]
name = "roof"
set = { trace_file = 'data\\sun.csv', trace_step_seconds = 600 }
"""

# A channel whose first use in a worker can kill that worker, fail, or wait to be released.
PLUGIN = """
import os, signal, time
from pathlib import Path
import numpy as np

class Channel:
    def __init__(self, trouble, flag):
        self.trouble, self.flag = trouble, Path(flag)
    def marginal(self):
        return [0.7], [1]
    def start(self, rng):
        if self.trouble == "fail":
            raise RuntimeError("no signal")
        if self.trouble == "die" or (self.trouble == "die once" and not self.flag.exists()):
            self.flag.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        if self.trouble == "wait" and not self.flag.exists():
            self.flag.write_text(str(os.getpid()))
            time.sleep(120)
    def draw(self, rng, state, slots):
        return np.full(slots, 0.7), state
"""


@pytest.fixture
def definition(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/sun.csv").write_text("ghi\n0\n200\n800\n100\n")
    (tmp_path / "study.toml").write_text(SWEEP, encoding="utf-8")
    return tmp_path / "study.toml"


@pytest.fixture
def troubled(tmp_path, monkeypatch):
    """Write a sweep of one sound scenario and one for each trouble."""
    (tmp_path / "troubled_channel.py").write_text(PLUGIN)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "troubled_channel", raising=False)

    def write(*troubles):
        text = 'policies = ["greedy"]\nevaluation = {episodes = 2, slots = 50}\n[[scenarios]]\n'
        for trouble in troubles:
            text += f'[[scenarios]]\nname = "{trouble}"\n[scenarios.set.channel]\n'
            text += 'entry_point = "troubled_channel:Channel"\n'
            text += f"kwargs = {{trouble = '{trouble}', flag = '{tmp_path / trouble}'}}\n"
        (tmp_path / "troubled.toml").write_text(text)
        return tmp_path / "troubled.toml"

    return write


def wait_until(condition):
    deadline = time.monotonic() + 100
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_results_reuse_and_edits(definition, tmp_path):
    first = run_sweep(definition, workers=2)
    assert (first.computed, first.reused, first.failures) == (12, 0, {})
    with (tmp_path / "study-results/results.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert (rows[0]["scenario"], rows[0]["agent"]) == ("'=café $x$ success_prob=0.4", "cn")
    assert float(rows[0]["cost"]) == pytest.approx(8.310279)
    assert rows[0]["version.numpy"]
    assert rows[6]["cost"] != rows[7]["cost"]
    assert (first.folder / rows[4]["run"] / "run.json").is_file()
    assert (first.folder / "results.png").is_file()

    again = run_sweep(definition)
    assert (again.computed, again.rows) == (0, first.rows)
    next((first.folder / "cells").iterdir()).write_text("{")
    assert run_sweep(definition).computed == 1
    (tmp_path / "data/sun.csv").write_text("ghi\n0\n200\n900\n100\n")
    definition.write_text(SWEEP.replace("steps = 4096", "steps = 4000"), encoding="utf-8")
    assert run_sweep(definition, workers=1).computed == 6 + 2


def test_dask_without_a_shared_disk_equals_local_processes(definition, troubled, tmp_path):
    distributed = pytest.importorskip("distributed")
    local = run_sweep(definition, tmp_path / "local", workers=1)
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    with distributed.LocalCluster(n_workers=2, threads_per_worker=2, **options) as cluster:
        address = cluster.scheduler_address

        def remove_the_trace(label, share):
            shutil.rmtree(tmp_path / "data", ignore_errors=True)

        remote = run_sweep(
            definition, tmp_path / "dask", scheduler=address, progress=remove_the_trace
        )
        mixed = run_sweep(troubled("die once", "fail"), scheduler=address)
    assert (remote.folder / "results.csv").read_bytes() == (
        local.folder / "results.csv"
    ).read_bytes()
    assert (mixed.computed, list(mixed.failures.values())) == (2, ["RuntimeError: no signal"])


def test_failures_and_killed_workers_stop_nothing_else(troubled, cli):
    path = troubled("fail", "die", "die once")
    printed = cli("sweep", path, "--workers", 2, status=1)
    assert "2 cells computed, 0 reused, 2 failed" in printed.out
    assert "fail, greedy, seed 0: RuntimeError: no signal" in printed.err
    assert "die, greedy, seed 0: its worker died" in printed.err


def test_after_killing_the_driver_only_the_rest_is_done(troubled, tmp_path):
    path, flag = troubled("wait"), tmp_path / "wait"
    command = [sys.executable, "-m", "eh_aoi_env", "sweep", path.name, "--workers", "1"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE) as driver:
        try:
            wait_until(lambda: flag.exists() and any(tmp_path.glob("*-results/cells/*.json")))
        finally:
            driver.kill()
        driver.communicate(timeout=30)  # The worker shares the pipe, so this waits for it too.
    result = run_sweep(path)
    assert (result.computed, result.reused) == (1, 1)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_reads_the_same(definition, encoding):
    expected = read_definition(definition)
    definition.write_bytes(SWEEP.replace("\n", "\r\n").encode(encoding))
    assert read_definition(definition) == expected


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("seeds", "seed", "did you mean 'seeds'"),
        ("[0, 1]", "3", "seeds must be a list"),
        ("[0, 1]", "[1, 1]", "two cells"),
        ('"random"', '"randon"', r"policies\[1\].*did you mean 'random'"),
        ("steps =", "step =", r"recipes\[0\].*did you mean 'steps'"),
        ("[0.4]", "[0.4, 1.4]", r"scenarios\[0\]: success_prob"),
        ("[0.4]", "0.4", r"scenarios\[0\]\.grid: success_prob must be a list"),
        ("grid", "grids", "did you mean 'grid'"),
        ("sun.csv", "moon.csv", r"scenarios\[1\].*moon\.csv"),
        ("episodes = 3", "episodes = 0", "evaluation: episodes"),
        ("seeds =", "seeds", "line 2"),
    ],
)
def test_mistakes_are_named_before_any_work(definition, old, new, message):
    definition.write_text(SWEEP.replace(old, new), encoding="utf-8")
    with pytest.raises(ValueError, match=message):
        run_sweep(definition)
    assert not definition.with_name("study-results").exists()


def test_cells_of_format_version_1_are_still_read(tmp_path):
    definition = {"policies": ["cn"]}
    (cell,) = cells_of(definition, tmp_path)
    stored = json.loads((Path(__file__).parents[1] / "stored/sweep-cell-v1.json").read_text())
    (tmp_path / "cells").mkdir()
    path = tmp_path / "cells" / f"{cell.key}.json"
    path.write_text(json.dumps(stored | {"key": cell.key}))
    result = run_sweep(definition, tmp_path)
    assert (result.reused, result.rows[0]["cost"]) == (1, pytest.approx(4.566968))
    path.write_text(json.dumps(stored | {"version": 2}))
    with pytest.raises(ValueError, match="version 2"):
        run_sweep(definition, tmp_path)
