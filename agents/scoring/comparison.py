"""Users' agents beside every reference policy that applies."""

import io
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import TYPE_CHECKING, Any

from eh_aoi_env import checks, markup
from eh_aoi_env.agents.reference import reference_agent
from eh_aoi_env.agents.scoring import table_view
from eh_aoi_env.agents.scoring.drawn_oracle import DrawnOracle, has_drawn_oracle
from eh_aoi_env.agents.scoring.episodes import Plan
from eh_aoi_env.agents.scoring.evaluation import bound_for, fit_agent, plan_for, score
from eh_aoi_env.agents.scoring.figures import Score, with_bound
from eh_aoi_env.agents.scoring.fitting import CannotActError, Fit
from eh_aoi_env.agents.scoring.report import Report
from eh_aoi_env.agents.scoring.setups import Setup, take_apart
from eh_aoi_env.baselines import catalog, theta
from eh_aoi_env.baselines.solvers.common import ConvergenceError, Floats, half_width
from eh_aoi_env.checks import TooLargeError
from eh_aoi_env.scenario import Scenario
from eh_aoi_env.task import Task
from eh_aoi_env.version import __version__

if TYPE_CHECKING:
    import pandas as pd
    from rich.console import RenderableType

Row = dict[str, Any]
# How much each observation can tell a policy that remembers.
INFORMATION = {"nbsi": 0, "pbsi": 1, "raw": 1, "belief": 1, "ebsi": 2, "state": 3}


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
        """The paper's lower bound, where a single sensor of the paper's model was run."""
        scenario = self.task.scenario
        is_valid = all(report.additive_gap is not None for report in self.values())
        is_paper = isinstance(scenario, Scenario) and scenario.is_paper
        return theta(self.task.network.sensors[0]) if is_valid and is_paper else None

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

    def to_rows(self, deadlines: Iterable[float] = (), per_sensor: bool = False) -> list[Row]:
        """A flat row for each policy, or with `per_sensor` for each sensor under each policy.

        Each of `deadlines` adds a column, such as `violation_15`.
        """
        ages = tuple(deadlines)
        if not per_sensor:
            return [{"policy": name, **report.to_row(ages)} for name, report in self.items()]
        return [
            {"policy": name, "sensor": sensor, **own.to_row(ages)}
            for name, report in self.items()
            for sensor, own in enumerate(report.per_sensor or [report])
        ]

    def to_frame(self, deadlines: Iterable[float] = (), per_sensor: bool = False) -> "pd.DataFrame":
        """`to_rows` as a pandas frame, indexed by name, and by sensor with `per_sensor`."""
        import pandas as pd

        index = ["policy", "sensor"] if per_sensor else ["policy"]
        rows = self.to_rows(deadlines, per_sensor)
        return pd.DataFrame(rows, columns=None if rows else index).set_index(index)

    def to_latex(self) -> str:
        """The printed table and its notes, for the booktabs package."""
        return markup.latex_table(*self._cells())

    def _repr_html_(self) -> str:
        return markup.html_table(*self._cells())

    def _cells(self) -> table_view.Cells:
        return table_view.cells(self.task, self.results, self.yardstick, self.skipped, self.theta)

    def __rich__(self) -> "RenderableType":
        return table_view.for_terminal(self._cells())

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

    Each reference policy acts in `env` too, but on its own observation, and is marked as
    privileged if that shows more than `env`'s.
    `policies` narrows them; CN, or WUGC-CN in a network, is always there.
    `progress` is told a name and each further share of the work that is done. The other arguments
    are `evaluate`'s.
    """
    setup = take_apart(env)
    task = setup.task
    plan = plan_for(setup, seed, episodes, slots, warmup)
    yardstick, *others = catalog.references(task.scenario)
    others += ["oracle"] * has_drawn_oracle(task.scenario)
    policies = [policies] if isinstance(policies, str) else policies
    names = list(dict.fromkeys([yardstick, *(others if policies is None else policies)]))
    for name in names:
        catalog.lookup(name, task.scenario)
    if not isinstance(agents, Mapping | None):
        raise ValueError(
            f'agents must be a dict such as {{"mine": model}}, got {checks.shown(agents)}'
        )
    agents = agents or {}
    if taken := [name for name in agents if name in names]:
        raise ValueError(f"{taken[0]!r} is a reference policy's name: give your agent another")
    fits = {name: fit_agent(agent, setup, deterministic, shared) for name, agent in agents.items()}
    steps = _Steps(progress, len(agents) + len(names) + 1)

    scores, skipped = {}, {}
    for name in agents:
        scores[name] = score(fits[name], setup, plan, deterministic, True, steps.begin(name))
    for name in names:
        advance = steps.begin(name)
        try:
            fits[name], scores[name] = _score_reference(name, setup, plan, advance)
        except (TooLargeError, ConvergenceError, CannotActError) as error:
            skipped[name] = str(error)

    @cache
    def yardstick_samples() -> Floats | None:
        known = scores[yardstick].samples
        return score(fits[yardstick], setup, plan, exact=False).samples if known is None else known

    find = cache(partial(bound_for, task, plan, steps.begin("bound")))
    results = {}
    for name, scored in sorted(scores.items(), key=lambda item: item[1].report.cost):
        own = fits[name].task
        sees_more = name not in agents and _sees_more(name, own, task)
        # A reference that sees no more than the environment shows is held to that bound.
        held_to = own if sees_more or INFORMATION[task.layout.kind] > 1 else task
        report = with_bound(scored, held_to, find)
        report = replace(report, privileged=report.privileged or sees_more)
        if yardstick in scores and scored.samples is None:
            base = scores[yardstick].report
            report = replace(report, difference=report.cost - base.cost, difference_ci95=base.ci95)
        elif yardstick in scores and scored.samples is not None:
            paired = scored.samples - yardstick_samples()  # type: ignore[operator]
            report = replace(
                report, difference=float(paired.mean()), difference_ci95=half_width(paired)
            )
        results[name] = report
    steps.begin("")
    return Comparison(task, results, yardstick if yardstick in scores else None, skipped, int(seed))


def _score_reference(
    name: str, setup: Setup, plan: Plan, advance_by: Callable[[float], None]
) -> tuple[Fit, Score]:
    """A reference policy in `setup`, on its own observation."""
    task = replace(setup.task, layout=catalog.layout_for(name, setup.task))
    is_told = name == "oracle" and has_drawn_oracle(task.scenario)
    agent = DrawnOracle(task, plan.seeds) if is_told else reference_agent(name, task)
    fit = fit_agent(agent, setup, task=task)
    scored = score(fit, setup, plan, advance_by=advance_by)
    if task.layout != setup.task.layout and "changed" in scored.findings:
        raise CannotActError(f"it reads {task.layout}, which is not known here")
    if is_told and scored.findings & {"changed", "restarted", "reseeded"}:
        raise CannotActError("the episodes do not draw what their seeds say")
    return fit, scored


def _sees_more(name: str, own: Task, task: Task) -> bool:
    """Whether a reference policy that acts in `own` uses more than `task` shows."""
    needed = catalog.lookup(name, task.scenario).observation
    needed = min(needed, own.layout.kind, key=INFORMATION.__getitem__)
    return (
        INFORMATION[needed] > INFORMATION[task.layout.kind]
        or own.layout.time_of_day > task.layout.time_of_day
        or (name == "oracle" and has_drawn_oracle(task.scenario))
    )


class _Steps:
    """Progress through equal steps, whose own reports may fall short or go too far."""

    def __init__(self, progress: Callable[[str, float], Any], count: int) -> None:
        self._progress, self._count, self._left = progress, count, 0.0

    def begin(self, name: str) -> Callable[[float], None]:
        """End the last step, and return the function that advances this one."""
        self._progress(name, self._left / self._count)
        self._left = 1.0
        return partial(self._advance, name)

    def _advance(self, name: str, share: float) -> None:
        share = min(share, self._left)
        self._left -= share
        self._progress(name, share / self._count)
