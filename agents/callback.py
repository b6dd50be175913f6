"""A Stable-Baselines3 callback that shows how far a model is from the CN policy while it trains."""

import warnings
from typing import Any

from eh_aoi_env import checks, extras
from eh_aoi_env.agents.scoring.comparison import compare
from eh_aoi_env.agents.scoring.report import Report
from eh_aoi_env.agents.scoring.stalls import StallWarning

extras.require("sb3", "GapCallback")

from stable_baselines3.common.callbacks import BaseCallback  # noqa: E402


class GapCallback(BaseCallback):
    """Scores the model at intervals and at the end of training, and logs the results.

    The training environment is never stepped. The keys, all under `eh_aoi/`, are:

    - `cost`: the average cost per slot.
    - `gap_to_cn`: the cost relative to CN's (WUGC-CN's in a network), less 1, measured with common
      random numbers.
    - `gap`: the optimality gap, relative to the proven lower bound.
    - `stalls`: 1 if the model stops commanding for good in some state, and else 0.

    Args:
        env: Where to score. By default a copy of the training environment, with its wrappers.
        every: Environment steps between scores.
        **scoring: For `compare`. The defaults are a quick 16 episodes of 2,000 slots.

    Attributes:
        history: A pair for each score: the training steps so far, and the `Report`.
    """

    def __init__(self, env: object = None, every: int = 50_000, **scoring: Any) -> None:
        super().__init__()
        self._env, self._every = env, checks.whole("every", every)
        self._scoring = {"episodes": 16, "slots": 2_000, "warmup": 500, **scoring}
        self.history: list[tuple[int, Report]] = []

    def _on_training_start(self) -> None:
        self._scored_at = self.model.num_timesteps

    def _on_step(self) -> bool:
        if self.num_timesteps - self._scored_at >= self._every:
            self._score()
        return True

    def _on_training_end(self) -> None:
        self._score()

    def _score(self) -> None:
        self._scored_at = self.num_timesteps
        env = self.training_env if self._env is None else self._env
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", StallWarning)
            report = compare(env, {"model": self.model}, policies=[], **self._scoring)["model"]
        self.history.append((self.num_timesteps, report))
        self.logger.record("eh_aoi/cost", report.cost)
        if report.difference is not None and report.cost > report.difference:
            self.logger.record(
                "eh_aoi/gap_to_cn", report.difference / (report.cost - report.difference)
            )
        if report.gap is not None:
            self.logger.record("eh_aoi/gap", report.gap)
        self.logger.record("eh_aoi/stalls", int(any(w.category is StallWarning for w in caught)))
        self.logger.dump(self.num_timesteps)
