"""Every command keeps to one rule: it replaces and deletes only the files that it wrote."""

import json
import shutil
from pathlib import Path

import pytest
from matplotlib.figure import Figure

from eh_aoi_env import folders

ROOT = Path(__file__).parents[2]
STORED = ROOT / "tests/released/stored"
COMMANDS = {
    "train": "train q-learning --steps 512 --with envs=256 --out .",
    "sweep": "sweep study.toml --out . --workers 1",
    "bench": "bench q-learning --quick --task saving --seeds 1 --out .",
    "reproduce": "reproduce --out .",
}


@pytest.fixture
def run(cli, tmp_path):
    (tmp_path / "study.toml").write_text('policies = ["cn"]')
    return lambda command, status=0: cli(*COMMANDS[command].split(), status=status)


def contents(folder):
    paths = (path for path in folder.rglob("*") if path.is_file() and path.name != folders.LOCK)
    return {path: path.read_bytes() for path in paths}


def write(folder, command, name, text="ours"):
    with folders.claim(folder, command, [name]) as claimed, claimed.writing() as draft:
        (draft / name).write_text(text)


@pytest.mark.parametrize(
    ("command", "name"),
    [
        *(("train", name) for name in ("run.json", "table.npz", "curve.csv", "curve.png")),
        *(("sweep", name) for name in ("results.csv", "results.json", "results.pdf", "cells")),
        *(("bench", name) for name in ("results.json", "table.tex", "figures/iqm.pdf", "figures")),
        *(("reproduce", name) for name in ("claims.csv", "networks.png", "cn-structure.csv")),
    ],
)
def test_a_file_in_the_way_is_named_before_any_work(run, tmp_path, command, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    before = contents(tmp_path)
    message = run(command, status=2).err
    assert str(Path(name)) in message
    assert "move that file, or choose another folder" in message
    assert contents(tmp_path) == before


@pytest.mark.parametrize("command", COMMANDS)
def test_no_two_commands_work_in_one_folder(run, tmp_path, command):
    with folders.claim(tmp_path, "bench", ()):
        assert "another eh-aoi command is working" in run(command, status=2).err


@pytest.mark.usefixtures("in_process")
def test_commands_share_a_folder_with_the_users_files(run, cli, tmp_path):
    (tmp_path / "figures").mkdir()
    for name in ("sensors.csv", ".lock", "figures/curve-mine.pdf", "figures/curve-scale.pdf"):
        (tmp_path / name).write_text("mine")
    before = contents(tmp_path)
    for command in ("train", "sweep", "sweep"):
        run(command)
    cli("bench", "--quick", "--task", "saving", "--out", ".")
    assert "results.json, which it did not write" in run("bench", status=2).err
    assert before.items() < contents(tmp_path).items()


@pytest.mark.parametrize(
    ("line", "name", "released_inches"),
    [
        ("trace sun.csv --step-seconds 600", "trace.png", (9, 3)),
        ("plot --set max_age=4", "decisions.png", (7, 3.3)),
        ("plot --set max_age=4 --ages --policy cn", "ages.png", (8.5, 3.4)),
    ],
)
def test_a_command_replaces_its_own_picture_or_one_that_is_named(
    cli, tmp_path, line, name, released_inches
):
    (tmp_path / "sun.csv").write_text("ghi\n0\n200\n800\n100\n")
    command, picture = line.split(), tmp_path / name
    for make in (Path.touch, Figure().savefig):
        make(picture)
        before = picture.read_bytes()
        assert f"{name}, which it did not write" in cli(*command, status=2).err
        assert picture.read_bytes() == before
    cli(*command, "--out", name)
    cli(*command)
    Figure(figsize=released_inches).savefig(picture, dpi=200)  # As release 0.2.0 wrote it.
    cli(*command)


def test_an_edited_file_is_the_users(tmp_path):
    write(tmp_path, "sweep", "results.csv")
    write(tmp_path, "sweep", "results.csv", "newer")
    (tmp_path / "results.csv").write_text("annotated")
    with pytest.raises(ValueError, match=r"results\.csv was changed after eh-aoi sweep wrote it"):
        write(tmp_path, "sweep", "results.csv")
    with folders.claim(tmp_path, "sweep", ()) as claimed:
        claimed.discard(["results.csv"])
        with pytest.raises(ValueError, match="was changed"), claimed.writing() as draft:
            (draft / "results.csv").write_text("ours")
    assert (tmp_path / "results.csv").read_text() == "annotated"


def test_a_newer_list_of_files_is_refused(tmp_path):
    (tmp_path / folders.MANIFEST).write_text(json.dumps({"format": folders.FORMAT, "version": 2}))
    with pytest.raises(ValueError, match="format version 2"):
        write(tmp_path, "sweep", "results.csv")


@pytest.mark.parametrize(
    ("command", "source", "pattern", "mine"),
    [
        ("train", STORED / "run-v1", "curve.csv", "curve.png"),
        ("sweep", STORED / "16031ad/sweep", "*.*", "results.pdf"),
        ("bench", STORED / "16031ad/bench", "figures/*", "notes.tex"),
    ],
)
def test_a_released_folder_is_recognised(tmp_path, command, source, pattern, mine):
    folder = shutil.copytree(source, tmp_path / "old")
    names = [path.relative_to(folder).as_posix() for path in folder.glob(pattern)]
    (folder / mine).write_text("mine")
    with folders.claim(folder, command, names) as claimed:
        claimed.discard([*names, mine])
    assert names
    assert [name for name in (*names, mine) if (folder / name).exists()] == [mine]
