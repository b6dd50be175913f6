"""The shape that docs/development.md describes, read from the source's imports."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = ("eh_aoi_env", "baselines", "agents", "experiments")  # The lowest first.
FILES = {
    ".".join(["eh_aoi_env"] * (layer != "eh_aoi_env") + list(parts)).removesuffix(".__init__"): path
    for layer in LAYERS
    for path in (ROOT / layer).rglob("*.py")
    for parts in [path.relative_to(ROOT).with_suffix("").parts]
}


def layer_of(module):
    return LAYERS.index(FILES[module].relative_to(ROOT).parts[0])


@pytest.fixture(scope="module")
def imports():
    """For each module, those of ours that it imports: also in functions, and for annotations."""
    found = {module: set() for module in FILES}
    for module, path in FILES.items():
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.ImportFrom) and node.module in FILES:
                names = (f"{node.module}.{alias.name}" for alias in node.names)
                found[module] |= {name if name in FILES else node.module for name in names}
    return found


def test_each_folder_imports_only_from_those_below_it(imports):
    upward = {
        (module, other)
        for module, others in imports.items()
        for other in others
        if layer_of(other) > layer_of(module)
    }
    assert upward == {("eh_aoi_env.__main__", "eh_aoi_env.experiments.cli")}


def test_no_imports_form_a_circle(imports):
    # `Recorder` loads its subclass for SB3 on demand, since that brings torch.
    subclass = "eh_aoi_env.agents.scoring.sb3_recorder"
    graph = {module: others - {subclass} for module, others in imports.items()}
    assert set(TopologicalSorter(graph).static_order()) == set(FILES)


def test_the_baselines_take_problems_and_never_environments(imports):
    used = {other for module in FILES if layer_of(module) == 1 for other in imports[module]}
    assert "eh_aoi_env.problem" in used
    assert not {other for other in used if other.startswith("eh_aoi_env.envs")}
