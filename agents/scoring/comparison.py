"""Users' agents beside every reference policy that applies."""

import io
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import TYPE_CHECKING, Any

from eh_aoi_env import checks
from eh_aoi_env.agents.reference import reference_agent
from eh_aoi_env.agents.scoring.episodes import Plan, half_width
from eh_aoi_env.agents.scoring.evaluation import Score, score
from eh_aoi_env.agents.scoring.report import Report
from eh_aoi_env.agents.scoring.setups import Setup, take_apart
from eh_aoi_env.baselines import catalog, theta
from eh_aoi_env.baselines.solvers.common import ConvergenceError, Floats
from eh_aoi_env.checks import TooLargeError
from eh_aoi_env.observations import Layout
from eh_aoi_env.scenario import Scenario
from eh_aoi_env.task import Task
from eh_aoi_env.version import __version__

if TYPE_CHECKING:
    from rich.console import RenderableType

_INFORMATION = {"nbsi": 0, "pbsi": 1, "belief": 1, "ebsi": 2}


@dataclass(frozen=True, repr=False)
class Comparison(Mapping[str, Report]):
    """Reports by name, cheapest first. Printing it gives a table.

    Attributes:
        yardstick: The policy that the differences are taken from, if it could be solved.
        skipped: The reference policies that could not be solved, each with the reason.
    """

    task: Task
    results: dict[str, Report]
    yardstick: str | None
    skipped: dict[str, str]
    seed: int

    def __getitem__(self, name: str) -> Report:
        return self.results[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.results)

    def __len__(self) -> int:
        return len(self.results)

    @property
    def theta(self) -> float | None:
        """The paper's lower bound, for a single sensor where it is valid."""
        return theta(self.task.scenario) if isinstance(self.task.scenario, Scenario) else None

    def to_dict(self) -> dict[str, Any]:
        """Plain JSON data, with all that is needed to repeat the comparison."""
        try:
            environment: object = self.task.to_dict()
        except ValueError:  # A process was given as a live object.
            environment = repr(self.task.scenario)
        return {
            "results": {name: report.to_dict() for name, report in self.items()},
            "yardstick": self.yardstick,
            "theta": self.theta,
            "skipped": self.skipped,
            "environment": environment,
            "seed": self.seed,
            "version": __version__,
        }

    def __rich__(self) -> "RenderableType":
        from eh_aoi_env.agents.scoring.table_view import table_view

        return table_view(self)

    def __repr__(self) -> str:
        from rich.console import Console

        text = io.StringIO()
        Console(file=text, width=110, color_system=None, force_jupyter=False).print(self)
        return "\n".join(line.rstrip() for line in text.getvalue().splitlines())


def compare(
    env: Any,
    agents: Mapping[str, Any] | None = None,
    *,
    policies: Iterable[str] | None = None,
    seed: int = 0,
    episodes: int | None = None,
    slots: int | None = None,
    warmup: int | None = None,
    deterministic: bool = True,
    shared: bool | None = None,
    progress: Callable[[str, float], Any] = lambda name, share: None,
) -> Comparison:
    """Score `agents` and the reference policies on the same luck.

    Each reference policy runs on its own observation, and is marked as privileged if that shows
    more than `env`'s. `policies` narrows them; CN, or WUGC-CN in a network, is always there.
    `progress` is told a name and each further share of the work that is done. The other arguments
    are `evaluate`'s.
    """
    setup = take_apart(env)
    task = setup.task
    plan = Plan.for_network(task.network, seed, episodes, slots, warmup)
    yardstick, *others = catalog.references(task.scenario)
    policies = [policies] if isinstance(policies, str) else policies
    names = list(dict.fromkeys([yardstick, *(others if policies is None else policies)]))
    entries = {name: catalog.lookup(name, task.scenario) for name in names}
    if not isinstance(agents, Mapping | None):
        raise ValueError(
            f'agents must be a dict such as {{"mine": model}}, got {checks.shown(agents)}'
        )
    agents = agents or {}
    if taken := [name for name in agents if name in entries]:
        raise ValueError(f"{taken[0]!r} is a reference policy's name: give your agent another")

    def advance(name: str, share: float) -> None:
        progress(name, share / (len(agents) + len(entries)))

    def score_reference(name: str, exact: bool = True) -> Score:
        kind = "ebsi" if entries[name].observation == "ebsi" else "pbsi"
        own = Setup(replace(task, layout=Layout(kind)))
        tell = partial(advance, name) if exact else lambda share: None
        return score(reference_agent(name, own), own, plan, exact=exact, advance_by=tell)

    scores, skipped = {}, {}
    for name in (*agents, *entries):
        advance(name, 0.0)
        if name in agents:
            tell = partial(advance, name)
            scores[name] = score(agents[name], setup, plan, deterministic, shared, True, tell)
        else:
            try:
                scores[name] = score_reference(name)
            except (TooLargeError, ConvergenceError) as error:
                skipped[name] = str(error)
        if name in skipped or scores[name].report.exact:
            advance(name, 1.0)

    @cache
    def yardstick_samples() -> Floats | None:
        known = scores[yardstick].samples
        return score_reference(yardstick, exact=False).samples if known is None else known

    results = {}
    for name, (report, samples) in sorted(scores.items(), key=lambda item: item[1].report.cost):
        if yardstick in scores and samples is None:
            base = scores[yardstick].report
            report = replace(report, difference=report.cost - base.cost, difference_ci95=base.ci95)
        elif yardstick in scores and samples is not None:
            paired = samples - yardstick_samples()  # type: ignore[operator]
            report = replace(
                report, difference=float(paired.mean()), difference_ci95=half_width(paired)
            )
        needs = _INFORMATION[entries[name].observation] if name in entries else 0
        results[name] = replace(report, privileged=needs > _INFORMATION[task.layout.kind])
    return Comparison(task, results, yardstick if yardstick in scores else None, skipped, int(seed))
