"""What a user's learner returns: an agent, with what it needs in order to act."""

import io
import pickle
import sys
import warnings
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import cloudpickle

from eh_aoi_env import files
from eh_aoi_env.agents.importing import unpickling
from eh_aoi_env.agents.scoring.compat import sb3_models
from eh_aoi_env.problem import Problem

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm
    from stable_baselines3.common.vec_env import VecNormalize

Wrap = Callable[[Any], Any]


@dataclass
class Learned:
    """An agent with its wrappers. `evaluate` and `compare` take it with the bare environment.

    Attributes:
        agent: Anything that `evaluate` takes.
        wrap: Puts the agent's wrappers around an environment, as `learnable` does.
        shared: As in `evaluate`: whether the agent acts for one sensor at a time.
        batched: As in `evaluate`: whether it takes a batch whose rows are independent episodes.
        task: The problem that it was trained on, if `train` did that.
        privileged_training: What that training used that a deployed node lacks, or "".
    """

    agent: Any
    wrap: Wrap | None = None
    _: KW_ONLY
    shared: bool | None = None
    batched: bool | None = None
    task: Problem | None = field(default=None, repr=False)
    privileged_training: str = ""

    @classmethod
    def of(cls, result: object) -> "Learned":
        """What a learner returned: this, an agent, or a pair of an agent and its `wrap`."""
        if result is None:
            raise ValueError("the learner returned None, and must return its agent")
        if isinstance(result, tuple) and len(result) == 2 and callable(result[1]):
            return cls(*result)
        return result if isinstance(result, Learned) else cls(result)

    def write(self, path: Path) -> None:
        """Pickle the agent and its wrappers, atomically. SB3's models leave their environments."""
        with files.atomic(path) as scratch, scratch.open("wb") as file:
            _Pickler(file).dump((self.agent, self.wrap, self.shared, self.batched))

    @classmethod
    def read(cls, path: Path) -> "Learned":
        """What `write` wrote. This runs pickle, and imports the learner's modules."""
        with unpickling(path, "is damaged, or its code has changed"):
            agent, wrap, shared, batched = pickle.loads(path.read_bytes())
        return cls(agent, wrap, shared=shared, batched=batched)


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, value: object) -> Any:
        base = sys.modules.get("stable_baselines3.common.base_class")
        if base is None or not isinstance(value, base.BaseAlgorithm):
            return super().reducer_override(value)
        value.save(content := io.BytesIO())
        return _sb3_model, (type(value), content.getvalue(), value.get_vec_normalize_env())


def _sb3_model(
    algorithm: "type[BaseAlgorithm]", content: bytes, normalizer: "VecNormalize | None"
) -> "BaseAlgorithm":
    with warnings.catch_warnings():  # SB3 sets an n-step buffer up again, and warns of the old one.
        warnings.filterwarnings("ignore", "`n_steps=")
        model = algorithm.load(io.BytesIO(content), device="cpu")
    if normalizer is not None:
        sb3_models.attach_normalizer(model, normalizer)
    return model
