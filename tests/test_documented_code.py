"""The code in the README, the docs and examples/ runs as it stands."""

import json
import re
import sys
from pathlib import Path

import pytest

from eh_aoi_env.experiments.sweep.definition import cells_of, read_definition

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    """The page's code, except blocks that need what a test cannot have, marked `py`."""
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_blocks_run(page, python, tmp_path):
    code = re.sub(r"learn\(\d+_000_000\)", "learn(16_384)", "\n".join(blocks(page, "python")))
    code = re.sub(r"^SLOTS = .*", "SLOTS = 400", code, flags=re.M)
    (tmp_path / "page.py").write_text(code, encoding="utf-8")
    assert "Warning" not in python("page.py").stderr


def test_the_readmes_table_is_what_compare_prints(cli):
    (table,) = blocks(ROOT / "README.md", "text")
    printed = [line.rstrip() for line in cli("compare").out.splitlines()]
    assert table.splitlines() == printed[: len(table.splitlines())]


@pytest.mark.parametrize(
    "page", PAGES + sorted(ROOT.glob("docs/tutorials/*.md")), ids=lambda page: page.name
)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_notebook_ends_with_a_table_and_a_figure(tmp_path, monkeypatch):
    nbformat, nbclient = map(pytest.importorskip, ("nbformat", "nbclient"))
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    notebook = nbformat.read(ROOT / "examples/quickstart.ipynb", as_version=4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=300)
    table, figure = (notebook.cells[index].outputs[-1].data for index in (-3, -1))
    assert 0 < table["text/html"].index(">ppo") < table["text/html"].index(">patient")
    assert "image/png" in figure


def test_the_training_example(python):
    pytest.importorskip("stable_baselines3")
    assert "my-ppo" in python(ROOT / "examples/train_and_compare.py", 16_384).stdout


def printed_cost(done):
    return float(re.search(r"^cost ([\d.]+) .* from the baseline", done.stdout, re.M)[1])


def test_the_cleanrl_example_learns(python):
    pytest.importorskip("torch")
    assert printed_cost(python(ROOT / "examples/cleanrl_ppo.py", "--steps", 500_000)) < 5.5


def test_the_mappo_example_learns(python):
    pytest.importorskip("torchrl")
    sizes = ("--steps", 20_000, "--scored-slots", 400)
    assert printed_cost(python(ROOT / "examples/torchrl_mappo.py", *sizes)) < 100


def test_the_pettingzoo_example_beats_maf(python):
    printed = python(ROOT / "examples/pettingzoo_loop.py").stdout
    assert printed.index("my-bids") < printed.index("maf")


def test_the_custom_scenario_from_python_and_from_the_command_line(
    python, cli, tmp_path, monkeypatch
):
    assert "matching i.i.d. scenario" in python(ROOT / "examples/custom_scenario.py").stdout
    monkeypatch.chdir(ROOT / "examples")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    printed = cli(
        "compare", "custom_scenario:Farm/Wind-v0", "--policy", "cn", "--slots", 99, "--json"
    )
    report = json.loads(printed.out)["results"]["cn"]
    assert 0 < report["bound_ci95"] < report["bound"] < report["cost"]


def test_the_example_sweep_is_valid():
    assert len(cells_of(read_definition(ROOT / "examples/sweep.toml"), ROOT)) == 36
