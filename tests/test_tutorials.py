"""Each tutorial runs as it stands, but for a shorter training, and ends in what its page shows."""

import re
from pathlib import Path

import pytest

DOCS = Path(__file__).parents[1] / "docs"
FIGURES = {
    "first-agent": "decisions.png",
    "your-learner": "study-results/results.pdf",
    "your-system": "decisions.png",
    "many-sensors": "sensors.png",
}


@pytest.mark.parametrize("name", FIGURES)
def test_a_tutorial_runs(name, python, tmp_path):
    pytest.importorskip("stable_baselines3")
    page = DOCS / f"tutorials/{name}.md"
    printed = python(DOCS / "run_tutorial.py", page, tmp_path, 8_192).stdout
    assert (tmp_path / FIGURES[name]).stat().st_size > 1_000
    shown = "".join(re.findall(r"```text\n(.*?)```", page.read_text(encoding="utf-8"), re.S))
    costs = re.findall(r"^(?:cn|pbsi-opt|oracle|wugc-cn) +(\d+\.\d+)", shown, re.M)
    assert costs
    assert [cost for cost in costs if cost not in printed] == []
