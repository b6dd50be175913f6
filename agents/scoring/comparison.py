"""Users' agents beside every reference policy that applies."""

import io
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

from eh_aoi_env import checks, markup
from eh_aoi_env.agents.reference import ReferenceAgent
from eh_aoi_env.agents.scoring import figures, table_view
from eh_aoi_env.agents.scoring.compat.adapting import adapt
from eh_aoi_env.agents.scoring.evaluation import score, set_up
from eh_aoi_env.agents.scoring.figures import CHANGED, RESEEDED, RESTARTED
from eh_aoi_env.agents.scoring.report import Report
from eh_aoi_env.baselines.intervals import weighted_mean
from eh_aoi_env.baselines.kinds import baselines_of
from eh_aoi_env.baselines.solvers.common import ConvergenceError
from eh_aoi_env.checks import CannotActError, TooLargeError
from eh_aoi_env.problem import Problem
from eh_aoi_env.version import __version__

if TYPE_CHECKING:
    import pandas as pd
    from rich.console import RenderableType

Row = dict[str, Any]


@dataclass(frozen=True, repr=False)
class Comparison(Mapping[str, Report]):
    """Reports by name, cheapest first. Printing it gives a table.

    Attributes:
        task, seed: What was scored, and the seed of its sample paths.
        yardstick: The baseline that differences are taken from, if it could be solved.
        skipped: The reference policies that could not be solved, each with the reason.
    """

    task: Problem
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
        is_valid = all(report.additive_gap is not None for report in self.values())
        return baselines_of(self.task).theta() if is_valid else None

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
        return self._cells().to_latex()

    def _repr_html_(self) -> str:
        return self._cells().to_html()

    def _cells(self) -> markup.Table:
        return table_view.cells(self.task, self.results, self.yardstick, self.skipped)

    def __rich__(self) -> "RenderableType":
        return table_view.for_terminal(self._cells())

    def __repr__(self) -> str:
        from rich.console import Console

        text = io.StringIO()
        Console(file=text, width=110, color_system=None, force_jupyter=False).print(self)
        table = "\n".join(line.rstrip() for line in text.getvalue().splitlines())
        encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
        return table.encode(encoding, "replace").decode(encoding)


def compare(
    env: object,
    agents: Mapping[str, object] | None = None,
    *,
    policies: Iterable[str] | None = None,
    seed: int = 0,
    episodes: int | None = None,
    slots: int | None = None,
    warmup: int | None = None,
    deterministic: bool = True,
    shared: bool | None = None,
    batched: bool | None = None,
    progress: Callable[[str, float], object] = lambda name, share: None,
) -> Comparison:
    """Score `agents` and the reference policies on common random numbers.

    Each reference policy acts in `env` too, but on its own observation, and is marked as
    privileged if that shows more than `env`'s. The arguments not listed are `evaluate`'s.

    Args:
        env: Any form of an EHAoI environment with the agents' wrappers, or its ID.
        agents: Your own, by name. Each may be anything that `evaluate` takes.
        policies: The reference policies to show, if not all that apply. The baseline is always
            there: CN, or WUGC-CN in a network.
        progress: Is told a name and each further share of the work that is done.

    Returns:
        The reports by name, each with its difference from the baseline.
    """
    setup, plan = set_up(env, seed, episodes, slots, warmup)
    task, baselines = setup.task, baselines_of(setup.task)
    baseline, *others = baselines.references()
    policies = [policies] if isinstance(policies, str) else policies
    names = list(dict.fromkeys([baseline, *(others if policies is None else policies)]))
    views = {name: baselines.view_for(name) for name in names}
    if not isinstance(agents, Mapping | None):
        raise ValueError(
            f'agents must be a dict such as {{"mine": model}}, got {checks.shown(agents)}'
        )
    agents = agents or {}
    if taken := [name for name in agents if name in names]:
        raise ValueError(f"{taken[0]!r} is a reference policy's name: give your agent another")
    adapters = {
        name: adapt(agent, setup, deterministic, shared, batched) for name, agent in agents.items()
    }
    steps = _Steps(progress, len(agents) + len(names) + 1)

    scores = {name: score(adapters[name], plan, True, steps.begin(name)) for name in agents}
    skipped = {}
    for name, view in views.items():
        advance = steps.begin(name)
        try:
            policy, notes = baselines_of(view).solve(name, spans=plan.spans)
            adapters[name] = adapt(ReferenceAgent(name, policy, view, notes), setup, view=view)
            report, records = score(adapters[name], plan, True, advance)
            if view.view != task.view and CHANGED in records.findings:
                raise CannotActError(f"it reads {view.view}, which is not known here")
            is_on_seeds = not records.findings & {CHANGED, RESTARTED, RESEEDED}
            if getattr(policy, "knows_episodes", False) and not is_on_seeds:
                raise CannotActError("the episodes do not draw what their seeds say")
            scores[name] = report, records
        except (TooLargeError, ConvergenceError, CannotActError) as error:
            skipped[name] = str(error)

    base, paired = scores.get(baseline, (None, None))
    find, results = figures.bound_finder(steps.begin("bound")), {}
    for name, (report, records) in sorted(scores.items(), key=lambda item: item[1][0].cost):
        sees_more = name in views and baselines.information(name) > baselines.information()
        # With the hidden state in view, each reference is held to the bound of its own view.
        held_to = views[name] if sees_more or (name in views and task.is_fully_observed) else task
        report = figures.with_bound(report, records, held_to, find)
        report = replace(report, privileged=report.privileged or sees_more)
        if base and report.exact:
            report = replace(report, difference=report.cost - base.cost, difference_ci95=base.ci95)
        elif paired:
            if not paired.sums:  # The baseline's cost is exact, so it has played no episodes yet.
                paired = score(adapters[baseline], plan, exact=False)[1]
            difference, ci95 = weighted_mean(records.costs - paired.costs, records.slots)
            report = replace(report, difference=difference, difference_ci95=ci95)
        results[name] = report
    steps.begin("")
    return Comparison(task, results, baseline if base else None, skipped, int(seed))


class _Steps:
    """Progress through equal steps, whose own reports may fall short or go too far."""

    def __init__(self, progress: Callable[[str, float], object], count: int) -> None:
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
