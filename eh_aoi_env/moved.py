"""Released module paths that have moved. Programs, specs and pickles can still name them."""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_MOVES = {
    "batch": "engine.batch",
    "belief": "engine.belief",
    "compiling": "engine.compiling",
    "kernels": "engine.kernels",
    "luck": "engine.noise",
    "selection": "engine.selection",
    "tape": "engine.sample_path",
    "engine.tape": "engine.sample_path",
    "engine.reels": "engine.noise_buffer",
    "engine.stock_reel": "engine.compiled_buffer",
    "engine.stock_kernel": "engine.noise_kernel",
    "model": "pomdp",
    "model.candidates": "pomdp.candidates",
    "baselines.recall": "baselines.belief_policy",
    "processes.walk": "engine.walk",
    "envs.engine": "envs.batched",
    "baselines.cn": "baselines.policies.cn",
    "baselines.ebsi": "baselines.policies.ebsi_opt",
    "baselines.index": "baselines.policies.index",
    "baselines.maf": "baselines.policies.maf",
    "baselines.noiseless": "baselines.policies.no",
    "baselines.oft": "baselines.policies.oft",
    "baselines.oft_tuned": "baselines.policies.oft_tuned",
    "baselines.pbsi": "baselines.policies.pbsi_opt",
    "baselines.simple": "baselines.policies.greedy",
    "baselines.wugc": "baselines.policies.wugc_cn",
    "baselines.block_mdp": "baselines.solvers.block_mdp",
    "baselines.chain": "baselines.solvers.semi_markov",
    "baselines.exact": "baselines.solvers.exact",
    "baselines.lagrangian": "baselines.solvers.pricing",
    "baselines.relaxation": "baselines.solvers.relaxation",
    "baselines.simulation": "baselines.solvers.simulation",
    "baselines.solving": "baselines.solvers.common",
    "agents.base": "agents.task_agent",
    "agents.actors": "agents.scoring.calling",
    "agents.comparison": "agents.scoring.comparison",
    "agents.evaluation": "agents.scoring.evaluation",
    "agents.layers": "agents.scoring.compat.layers",
    "agents.plan": "agents.scoring.episodes",
    "agents.report": "agents.scoring.report",
    "agents.rollout": "agents.scoring.rollout",
    "agents.stalls": "agents.scoring.stalls",
    "agents.table_view": "agents.scoring.table_view",
    "agents.runs": "agents.training.runs",
    "agents.recipes": "agents.training.recipes",
    "experiments.benchmark.env_maker": "agents.training.env_maker",
    "experiments.training": "experiments.training_report",
    "agents.recipes.dqn": "agents.training.recipes.dqn",
    "agents.recipes.learner": "agents.training.recipes.learner",
    "agents.recipes.ppo": "agents.training.recipes.ppo",
    "agents.recipes.ppo_default": "agents.training.recipes.ppo_default",
    "agents.recipes.ppo_shared": "agents.training.recipes.ppo_shared",
    "agents.recipes.ppo_warm": "agents.training.recipes.ppo_warm",
    "agents.recipes.q_learning": "agents.training.recipes.q_learning",
    "agents.recipes.sb3_learner": "agents.training.recipes.sb3_learner",
}
MOVED = {f"eh_aoi_env.{old}": f"eh_aoi_env.{new}" for old, new in _MOVES.items()}


class _Forwarder(MetaPathFinder, Loader):
    """Answers an import of an old path with the very module that is at the new one."""

    def find_spec(self, fullname: str, *_: object, **__: object) -> ModuleSpec | None:
        return ModuleSpec(fullname, self) if fullname in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])


def forward_old_paths() -> None:
    """Make the old paths importable."""
    sys.meta_path.insert(0, _Forwarder())


def renamed(**new_names: str) -> Callable[[object, dict[str, object]], None]:
    """A `__setstate__` for a class whose released pickles hold attributes under their old names."""

    def restore(instance: object, state: dict[str, object]) -> None:
        vars(instance).update({new_names.get(name, name): value for name, value in state.items()})

    return restore
