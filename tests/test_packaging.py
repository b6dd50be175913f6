"""A regular install, as users get it from a wheel or from git."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
import tarfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FOLDERS = ("eh_aoi_env", "baselines", "agents", "experiments")


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A copy of what a build reads."""
    copy = tmp_path_factory.mktemp("source")
    for name in (*FOLDERS, "tests"):
        shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "MANIFEST.in"):
        shutil.copy(ROOT / name, copy)
    return copy


@pytest.fixture(scope="module")
def installed(source, tmp_path_factory):
    """The folder into which pip built and installed a wheel."""
    target = tmp_path_factory.mktemp("installed")
    pip = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--no-compile"]
    subprocess.run([*pip, "--target", target, source], check=True)
    return target


def test_the_sdist_has_all_the_source_and_no_tests(source, tmp_path):
    pytest.importorskip("setuptools", "77")
    build = "import sys, setuptools.build_meta as backend; backend.build_sdist(sys.argv[1])"
    subprocess.run([sys.executable, "-c", build, tmp_path], cwd=source, check=True)
    with tarfile.open(next(tmp_path.glob("*.tar.gz"))) as archive:
        names = {name.partition("/")[2] for name in archive.getnames() if name.endswith(".py")}
    sources = (each for name in FOLDERS for each in (ROOT / name).rglob("*.py"))
    assert names == {each.relative_to(ROOT).as_posix() for each in sources}


def test_the_wheel_is_complete_and_runs_read_only_beside_rival_packages(
    installed, python, tmp_path
):
    assert {each.name for each in installed.iterdir() if "-" not in each.name} == {
        "bin",
        "eh_aoi_env",
    }
    assert (installed / "eh_aoi_env/py.typed").is_file()
    sources = [each for name in FOLDERS for each in (ROOT / name).rglob("*.py")]
    assert len(list(installed.rglob("*.py"))) == len(sources)

    for rival in ("agents", "baselines", "experiments"):
        (tmp_path / rival).mkdir()
        (tmp_path / rival / "__init__.py").write_text("raise RuntimeError('not ours')")
    # A file where a cache folder should be stops even the superuser from writing there.
    for package in list(installed.rglob("__init__.py")):
        (package.parent / "__pycache__").touch()
    blocked = str(installed / "eh_aoi_env/__pycache__")
    path = os.pathsep.join([str(installed), sysconfig.get_path("purelib")])
    env = os.environ | {"PYTHONPATH": path, "HOME": blocked, "XDG_CACHE_HOME": blocked}
    env.pop("NUMBA_CACHE_DIR", None)
    env["NUMBA_OPT"] = "0"  # It compiles sooner.
    # -S keeps an editable install of the checkout out of reach.
    done = python("-S", "-m", "eh_aoi_env", "compare", "--json", "--policy", "cn", env=env)
    assert json.loads(done.stdout)["results"]["cn"]["cost"] == pytest.approx(4.566968)
