"""The code in the README, the docs and examples/ runs as it stands, but for shorter runs."""

import json
import re
import runpy
import sys
from functools import partial
from pathlib import Path

import gymnasium as gym
import pytest

from eh_aoi_env import agents
from eh_aoi_env.experiments.sweep.definition import cells_of, read_definition

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIALS = {  # The figure that each ends in, and a short training for it.
    "first-agent": ("decisions.png", 8_192),
    "your-learner": ("study-results/results.pdf", 4_096),
    "your-system": ("decisions.png", 256),
    "many-sensors": ("sensors.png", 4_096),
}


def shortened(score, *arguments, **keywords):
    sizes = {} if "slots" in keywords else {"episodes": 4, "slots": 500, "warmup": 100}
    return score(*arguments, **sizes | keywords)


@pytest.fixture
def script(cli, short_curves, tmp_path, monkeypatch, capsys, recwarn):
    """Run a script in this process, which has PyTorch loaded already, and return what it printed.

    Scores of the default size are cut short. The script's modules and IDs are forgotten afterwards.
    """
    for name in ("compare", "evaluate"):
        monkeypatch.setattr(agents, name, partial(shortened, getattr(agents, name)))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    modules, ids = set(sys.modules), set(gym.registry)

    def run(path, *arguments):
        monkeypatch.setattr(sys, "argv", [str(each) for each in (path, *arguments)])
        monkeypatch.syspath_prepend(path.parent)
        runpy.run_path(str(path), run_name="__main__")
        return capsys.readouterr().out

    yield run
    for name in gym.registry.keys() - ids:
        del gym.registry[name]
    for name in sys.modules.keys() - modules:
        if name.partition(".")[0] in ("my_lab", "leaky", "custom_scenario"):
            del sys.modules[name]


def assert_registers_the_ids(code):
    """This process has them already, but a reader's has not until it imports the package."""
    before = re.split(r"gym\.make", code)[0]
    assert re.search(r"^(import|from) eh_aoi_env", before, re.M)


def blocks(page, language):
    """The page's code, except blocks that need what a test cannot have, marked `py`."""
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_blocks_run(page, script, tmp_path, recwarn):
    code = re.sub(r"learn\(\d+_000_000\)", "learn(16_384)", "\n".join(blocks(page, "python")))
    code = re.sub(r"^SLOTS = .*", "SLOTS = 400", code, flags=re.M)
    (tmp_path / "page.py").write_text(code, encoding="utf-8")
    assert_registers_the_ids(code)
    script(tmp_path / "page.py")
    hidden = (DeprecationWarning, PendingDeprecationWarning, ImportWarning, ResourceWarning)
    assert [str(each.message) for each in recwarn if not issubclass(each.category, hidden)] == []


@pytest.mark.usefixtures("in_process")
@pytest.mark.parametrize("name", TUTORIALS)
def test_a_tutorial_ends_in_what_its_page_shows(name, script, tmp_path):
    pytest.importorskip("stable_baselines3")
    page, (figure, steps) = ROOT / f"docs/tutorials/{name}.md", TUTORIALS[name]
    text = re.sub(r"\b\d+_000_000\b", str(steps), page.read_text(encoding="utf-8"))
    text = text.replace("[0, 1, 2]", "[0]\nevaluation = { episodes = 2, slots = 100 }")
    text = re.sub(r"^eh-aoi compare .*", r"\g<0> --episodes 2 --slots 100", text, flags=re.M)
    (tmp_path / "page.md").write_text(text, encoding="utf-8")
    assert_registers_the_ids("".join(re.findall(r"^```python.*?\n(.*?)^```", text, re.M | re.S)))
    printed = script(ROOT / "docs/run_tutorial.py", "page.md", tmp_path)
    assert (tmp_path / figure).stat().st_size > 1_000
    shown = "".join(blocks(page, "text"))
    costs = re.findall(r"^(?:cn|pbsi-opt|oracle|wugc-cn) +(\d+\.\d+)", shown, re.M)
    assert costs
    assert [cost for cost in costs if cost not in printed] == []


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
    shorter = """
import functools, eh_aoi_env.agents as agents
for name in ("compare", "evaluate"):
    setattr(agents, name, functools.partial(getattr(agents, name), episodes=16, slots=2_000))
"""
    for cell in notebook.cells:
        cell.source = cell.source.replace("learn(1_000_000)", "learn(300_000)")
    notebook.cells.insert(0, nbformat.v4.new_code_cell(shorter))
    nbclient.execute(notebook, cwd=tmp_path, timeout=300)
    table, figure = (notebook.cells[index].outputs[-1].data for index in (-3, -1))
    assert 0 < table["text/html"].index(">ppo") < table["text/html"].index(">patient")
    assert "image/png" in figure


def test_the_training_example(script):
    pytest.importorskip("stable_baselines3")
    assert "my-ppo" in script(ROOT / "examples/train_and_compare.py", 16_384)


def printed_cost(printed):
    return float(re.search(r"^cost ([\d.]+) .* from the baseline", printed, re.M)[1])


def test_the_cleanrl_example_learns(script, tmp_path, request):
    torch = pytest.importorskip("torch")
    request.addfinalizer(partial(torch.set_num_threads, torch.get_num_threads()))
    code = (ROOT / "examples/cleanrl_ppo.py").read_text(encoding="utf-8")
    (tmp_path / "ppo.py").write_text(code.replace("10_000", "3_000"), encoding="utf-8")
    assert printed_cost(script(tmp_path / "ppo.py", "--steps", 500_000)) < 5.5


def test_the_mappo_example_learns(python):
    """It gets its own process, since importing TorchRL changes how processes are started."""
    pytest.importorskip("torchrl")
    sizes = ("--steps", 20_000, "--scored-slots", 400)
    code = (ROOT / "examples/torchrl_mappo.py").read_text(encoding="utf-8")
    unbounded = code.replace(".report()", ".report(bound=False)")
    assert printed_cost(python("-c", unbounded, *sizes).stdout) < 100


def test_the_pettingzoo_example_beats_maf(script):
    printed = script(ROOT / "examples/pettingzoo_loop.py")
    assert printed.index("my-bids") < printed.index("maf")


def test_the_custom_scenario_from_python_and_from_the_command_line(script, cli, monkeypatch):
    assert "matching i.i.d. scenario" in script(ROOT / "examples/custom_scenario.py")
    del sys.modules["custom_scenario"], gym.registry["Farm/Wind-v0"]
    sys.path.remove(str(ROOT / "examples"))
    monkeypatch.chdir(ROOT / "examples")
    printed = cli(
        "compare", "custom_scenario:Farm/Wind-v0", "--policy", "cn", "--slots", 99, "--json"
    )
    report = json.loads(printed.out)["results"]["cn"]
    assert 0 < report["bound_ci95"] < report["bound"] < report["cost"]


def test_the_example_sweep_is_valid():
    assert len(cells_of(read_definition(ROOT / "examples/sweep.toml"), ROOT)) == 36
