"""The cache of compiled code, and Ctrl-C while that code runs."""

import importlib
import pkgutil
import signal
import subprocess
import sys
import time
import typing

import pytest
from numba.core.dispatcher import Dispatcher

from eh_aoi_env.engine import caching

HEADER = "from eh_aoi_env.engine.compiling import compiled, inlined\n"


@pytest.fixture
def build(tmp_path, monkeypatch):
    """Import a small package afresh. Returns its answer, and whether that had to be compiled."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    caching._warn_once.cache_clear()
    folder = tmp_path / "cached_lab"
    folder.mkdir()
    (folder / "top.py").write_text(
        f"{HEADER}from cached_lab.middle import twice\n"
        "@compiled\ndef answer(x):\n    return twice(x)"
    )

    def run(constant=1, factor=2):
        (folder / "bottom.py").write_text(f"CONSTANT = {constant}")
        (folder / "middle.py").write_text(
            f"{HEADER}from cached_lab import bottom\n"
            f"@inlined\ndef twice(x):\n    return {factor} * x + bottom.CONSTANT"
        )
        for name in [name for name in sys.modules if name.startswith("cached_lab")]:
            del sys.modules[name]
        importlib.invalidate_caches()
        answer = importlib.import_module("cached_lab.top").answer
        return answer(10), not answer.stats.cache_hits

    return run


def test_an_edit_to_anything_that_the_code_reads_compiles_it_again(build):
    assert [build(), build()] == [(21, True), (21, False)]
    assert build(factor=3) == (31, True)
    assert [build(5, 3), build(5, 3)] == [(35, True), (35, False)]


@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[:500], lambda data: data[:900] + b"\xff" * 9 + data[909:]],
)
def test_a_damaged_cache_is_replaced(build, tmp_path, damage):
    build()
    (file,) = tmp_path.rglob("*.nbc")
    file.write_bytes(damage(file.read_bytes()))
    assert [build(), build()] == [(21, True), (21, False)]


def test_a_full_disk_only_costs_the_compiling(build, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    assert [build(), build()] == [(21, True), (21, True)]
    assert not [path for path in (tmp_path / "cache").rglob("*") if path.is_file()]


@pytest.mark.parametrize(
    "private",
    ["caching.FunctionCache", "caching.CompileResultCacheImpl.reduce", "serialize.dumps"],
)
def test_a_numba_that_cannot_store_our_way_compiles_each_time(build, monkeypatch, private):
    monkeypatch.setattr(f"numba.core.{private}", None)
    with pytest.warns(RuntimeWarning, match="cannot cache compiled code"):
        assert [build(), build(factor=3)] == [(21, True), (31, True)]


def test_a_numba_that_cannot_load_our_way_compiles_each_time(build, monkeypatch):
    build()
    monkeypatch.setattr("numba.core.caching.CompileResultCacheImpl.rebuild", None)
    with pytest.warns(RuntimeWarning, match="cannot cache compiled code"):
        assert build() == (21, True)


def test_no_compiled_function_returns_a_tuple():
    """Ctrl-C during such a call crashes the interpreter."""
    functions = {}
    for folder in ("engine", "pomdp", "baselines"):
        package = importlib.import_module(f"eh_aoi_env.{folder}")
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            for value in vars(importlib.import_module(module.name)).values():
                if isinstance(value, Dispatcher):
                    functions[f"{value.__module__}.{value.__name__}"] = value.py_func
    assert len(functions) > 10
    for name, function in functions.items():
        returned = typing.get_type_hints(function)["return"]
        kind = typing.get_origin(returned) or returned
        assert not (isinstance(kind, type) and issubclass(kind, tuple | list)), name


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.parametrize("steps", [10**15, 10**7], ids=["endless", "in chunks"])
def test_ctrl_c_ends_the_command_line_inside_compiled_code(tmp_path, steps):
    (tmp_path / "slow.py").write_text(
        f"{HEADER}import numpy as np\n"
        "from eh_aoi_env.experiments import cli\n"
        "@compiled\n"
        "def spin(steps):\n"
        "    x = 0.5\n"
        "    for _ in range(steps):\n"
        "        x = 3.9 * x * (1 - x)\n"
        "    return np.array([x])\n"
        "@cli.app.command()\n"
        "def slow():\n"
        "    print(spin(1), flush=True)\n"
        f"    while True: spin({steps})\n"
        "cli.main()\n"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(
        [sys.executable, "slow.py", "slow"],
        cwd=tmp_path,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        **pipes,
    ) as process:
        try:
            assert process.stdout.readline()
            time.sleep(0.1)
            process.send_signal(signal.SIGINT)
            assert process.wait(20) == 130
            assert b"Traceback" not in process.stderr.read()
        finally:
            process.kill()
