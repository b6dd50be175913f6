from functools import partial

import pytest

from eh_aoi_env.agents import evaluate
from eh_aoi_env.agents.training import loop


@pytest.fixture
def short_curves(monkeypatch):
    """Score checkpoints briefly, for a test that does not read the curve's costs."""
    sizes = {"episodes": 2, "slots": 100, "warmup": 0, "bound": False}
    monkeypatch.setattr(loop, "curve_score", partial(evaluate, **sizes))
