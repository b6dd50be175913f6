"""With none of Numba's private names, or with no compiling at all, results stay the same."""

import os
import pickle
import runpy
from pathlib import Path
from types import SimpleNamespace

import numba
import numpy as np
import pytest

from eh_aoi_env.engine import intrinsics, lowering
from eh_aoi_env.engine.compiling import without_dispatch
from eh_aoi_env.engine.walk import walk

EVERY_FORM = Path(__file__).with_name("every_form.py")
# Numba needs these names itself, so they are withheld only from our modules. The first argument
# lists any modules that are spared.
LATER_NUMBA = """
import builtins, runpy, sys
import numba, numba.extending
from numba.core.dispatcher import Dispatcher

def withhold(owner, name, is_private):
    original = getattr(owner, name)
    def replacement(*arguments, **keywords):
        caller = sys._getframe(1).f_globals.get("__name__", "")
        if caller.startswith("eh_aoi_env") and is_private(*arguments, **keywords):
            raise AttributeError(f"withheld: {name}")
        return original(*arguments, **keywords)
    setattr(owner, name, replacement)

def takes_private_names(module, _globals=None, _locals=None, names=(), level=0):
    return names and module.startswith(("numba.core", "llvmlite")) and module not in spared

def has_private_option(*_, **options):
    return options.keys() & {"_nrt", "no_cfunc_wrapper", "forceinline"}

withhold(builtins, "__import__", takes_private_names)
withhold(numba, "njit", has_private_option)
withhold(numba.extending, "register_jitable", has_private_option)
withhold(Dispatcher, "compile", lambda *_: True)
spared = sys.argv[1].split()
del sys.argv[:2]
runpy.run_path(sys.argv[0], run_name="__main__")
"""


@pytest.fixture(scope="module")
def expected():
    return runpy.run_path(str(EVERY_FORM))["results"]()


def test_plain_python_gives_the_same_results(python, tmp_path, same, expected):
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    python("-W", "error::RuntimeWarning", EVERY_FORM, "results", env=environment)
    same(pickle.loads((tmp_path / "results").read_bytes()), expected)


def test_numbas_public_names_give_the_same_results(python, tmp_path, same, expected, cache):
    """The cache's names are spared, so that only a first run has to compile every form again."""
    options = {"NUMBA_OPT": "0", "NUMBA_CACHE_DIR": str(cache.mkdir("public-names"))}
    spared = "numba.core.caching numba.core.serialize"
    done = python("-c", LATER_NUMBA, spared, EVERY_FORM, "results", env=os.environ | options)
    assert done.stderr.count("eh-aoi-env cannot use its fastest code") == 1
    same(pickle.loads((tmp_path / "results").read_bytes()), expected)


def test_without_the_caches_names_too_each_process_compiles(python, tmp_path):
    (tmp_path / "chain.py").write_text(
        "import numpy as np\n"
        "from eh_aoi_env.engine.walk import walk\n"
        "print(walk(np.array([[0.5], [0.5]]), 0, np.array([0.2, 0.7])))\n"
    )
    done = python("-c", LATER_NUMBA, "", "chain.py")
    assert done.stderr.count("eh-aoi-env cannot use its fastest code") == 1
    assert done.stderr.count("eh-aoi-env cannot cache compiled code") == 1
    assert done.stdout == "[0 1]\n"


def test_the_installed_numba_runs_the_fastest_code():
    assert intrinsics.each_lane is lowering.each_lane
    example = (np.array([[0.5], [0.5]]), 0, np.array([0.2, 0.7]))
    direct = without_dispatch(walk, *example)
    assert direct is not walk
    assert direct(*example).tolist() == [0, 1]


@pytest.mark.parametrize(
    ("name", "changed"),
    [
        ("cgutils", SimpleNamespace()),
        ("OPTIONS", lowering.OPTIONS | {"bare": {"_renamed": False}}),
        ("lowest_bit", numba.njit(lambda bits: 0)),
    ],
    ids=["a helper is gone", "an option is gone", "an answer is wrong"],
)
def test_a_change_that_shows_only_in_use_is_noticed(monkeypatch, tmp_path, name, changed):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(lowering, name, changed)
    with pytest.warns(RuntimeWarning, match="cannot use its fastest code"):
        assert intrinsics._working_lowering() is None
