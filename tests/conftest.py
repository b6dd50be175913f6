import os
from functools import partial

# Test processes run side by side, and none needs a screen.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "agg"

import gc
import multiprocessing
import subprocess
import sys
import warnings

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

# With PyTorch and Numba loaded, the collector's full passes are slow.
gc.set_threshold(50_000, 20, 20)

collect_ignore = ["libraries"]  # `make test-libraries` runs those.

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # What the tests have imported stays to the end.


@pytest.fixture(autouse=True)
def _fork_on_linux():
    """TorchRL makes "spawn" the default, and each such worker imports everything again."""
    if sys.platform == "linux":
        multiprocessing.set_start_method("fork", force=True)


@pytest.fixture
def python(tmp_path):
    """Run a new interpreter in an empty folder, and return the finished process."""

    def run(*arguments, status=0, **options):
        command = [sys.executable, *map(str, arguments)]
        done = subprocess.run(
            command, cwd=tmp_path, capture_output=True, text=True, timeout=400, **options
        )
        assert done.returncode == status, done.stdout + done.stderr
        return done

    return run


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run `eh-aoi` in this process, and return what it printed."""
    from eh_aoi_env.experiments.cli import main

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr("warnings.formatwarning", warnings.formatwarning)

    def run(*arguments, status=0):
        monkeypatch.setattr(sys, "argv", ["eh-aoi", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        printed = capsys.readouterr()
        assert stop.value.code == status, printed
        return printed

    return run


@pytest.fixture
def in_process(monkeypatch):
    """Run jobs one by one in this process, which spares a worker's start and lets a test patch."""
    from eh_aoi_env.experiments.jobs import engines

    monkeypatch.setattr(engines, "cores", lambda: 1)
    monkeypatch.setattr(engines._Worker, "_ask", lambda _, order, scratch: order.carry_out(scratch))


@pytest.fixture
def short_curves(monkeypatch):
    """Score checkpoints briefly, for a test that does not read the curve's costs."""
    from eh_aoi_env.agents import evaluate

    sizes = {"episodes": 2, "slots": 100, "warmup": 0, "bound": False}
    monkeypatch.setattr("eh_aoi_env.agents.training.loop.curve_score", partial(evaluate, **sizes))


@pytest.fixture
def blank_figures(monkeypatch):
    """Build figures but save them as empty files, for a test that does not look at them."""
    monkeypatch.setattr("matplotlib.layout_engine.ConstrainedLayoutEngine.execute", lambda *_: None)
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda _, path, **__: path.touch())


@pytest.fixture
def same():
    """Assert that two nested results are equal in structure, types and values."""

    def check(left, right):
        assert type(left) is type(right)
        if isinstance(left, dict):
            assert left.keys() == right.keys()
            left, right = list(left.values()), [right[key] for key in left]
        if isinstance(left, np.ndarray):
            assert (left.dtype, left.shape) == (right.dtype, right.shape)
            if left.dtype != object:
                if not np.array_equal(left, right):  # Far quicker, but it has no message.
                    np.testing.assert_array_equal(left, right)
                return
        if isinstance(left, tuple | list | np.ndarray):
            for pair in zip(left, right, strict=True):
                check(*pair)
        else:
            assert left == right

    return check
