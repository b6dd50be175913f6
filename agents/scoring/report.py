"""An agent's score."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

from eh_aoi_env import checks

_NESTED = ("survival", "per_sensor")
_RATES = ("ci95", "command_rate", "wasted_rate", "overflow_rate", "dropped_rate")


@dataclass(frozen=True, kw_only=True)
class Report:
    """Long-run averages per slot. In a network, ages are means over the sensors, and the rest sums.

    Attributes:
        cost: The average cost.
        ci95: Half the width of its 95% interval. It is 0 when `exact`.
        exact: Whether the figures are computed rather than simulated.
        bound: The tightest lower bound that is proven for what was run, if any.
        bound_ci95: Half the width of its 95% interval. It is 0 unless it is a mean over draws.
        gap: The optimality gap, `cost / bound - 1`.
        gap_ci95: Half the width of its 95% interval, paired by episode where the bound is a mean.
        additive_gap: `cost` less the paper's Θ, in the paper's model.
        multiplicative_gap: `cost / Θ - 1`.
        command_rate: Commands that reached a sensor.
        wasted_rate: Those of them that brought no delivery.
        overflow_rate: Energy lost to a full battery.
        dropped_rate: Commands beyond a network's limit.
        mean_age: The unclipped age after each slot, requested or not. It is infinite, and null in
            JSON, if an exact score finds that the policy can stall.
        peak_age: The mean age at the start of a slot that delivers. `None` if none does.
        survival: `violation(0)`, `violation(1)`, …. The last entry serves every higher age, and is
            `None` if those are not known.
        per_sensor: In a network, each sensor's own report. Their costs sum to `cost`.
        difference: From `compare` or a `Recorder`, the cost less CN's (or WUGC-CN's), on common
            random numbers.
        difference_ci95: Half the width of that paired difference's 95% interval.
        feasible: Under a `budget`, whether `command_rate` keeps to it, within its own interval.
        privileged: Whether the agent or a wrapper saw more than the environment's observation.
        privileged_training: What its training read that a deployed node cannot, if anything.
        episodes: The simulated episodes, or 0.
        slots: The slots counted in each, or their mean, after the warm-up.
        notes: What a reader of the figures should know.
    """

    cost: float
    ci95: float
    exact: bool
    bound: float | None = None
    bound_ci95: float = 0.0
    gap: float | None = None
    gap_ci95: float | None = None
    additive_gap: float | None = None
    multiplicative_gap: float | None = None
    command_rate: float
    wasted_rate: float
    overflow_rate: float
    dropped_rate: float
    mean_age: float | None = None
    peak_age: float | None = None
    survival: tuple[float | None, ...] = field(default=(), repr=False)
    per_sensor: tuple["Report", ...] = field(default=(), repr=False)
    difference: float | None = None
    difference_ci95: float | None = None
    feasible: bool | None = None
    privileged: bool = False
    privileged_training: str = ""
    episodes: int = 0
    slots: int = 0
    notes: tuple[str, ...] = ()

    def violation(self, age: float) -> float:
        """The share of slots that end with the unclipped age above `age`."""
        if not self.survival:
            raise ValueError("this report holds no ages")
        share = self.survival[min(int(checks.number("age", age)), len(self.survival) - 1)]
        if share is None:
            raise ValueError(f"violation is known up to age {len(self.survival) - 2}, not {age:g}")
        return share

    def noting(self, *notes: str) -> "Report":
        """The report with these further notes. An empty one is left out."""
        return replace(self, notes=(*self.notes, *filter(None, notes)))

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain JSON data."""
        values = {name: _finite(value) for name, value in self._scalars().items()}
        return values | {
            "notes": list(self.notes),
            "survival": list(self.survival),
            "per_sensor": [report.to_dict() for report in self.per_sensor],
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Report":
        """The report that `to_dict` gave, in this release or an earlier one."""
        values = {each.name: data[each.name] for each in fields(cls) if each.name in data}
        values |= {name: math.nan for name in _RATES if values.get(name, 0) is None}
        values |= {name: tuple(data.get(name, ())) for name in ("notes", "survival")}
        values["per_sensor"] = tuple(map(cls.from_dict, data.get("per_sensor", ())))
        if values["survival"] and values["survival"][-1] and values.get("mean_age") is None:
            values["mean_age"] = math.inf
        return cls(**values)

    def to_row(self, deadlines: tuple[float, ...] = ()) -> dict[str, Any]:
        """The fields that fit one row of a table, and `violation_D` for each of `deadlines`."""
        shares = {f"violation_{age:g}": self.violation(age) for age in deadlines if self.survival}
        return self._scalars() | shares | {"notes": "; ".join(self.notes)}

    def _scalars(self) -> dict[str, Any]:
        names = [each.name for each in fields(self) if each.name not in (*_NESTED, "notes")]
        return {name: getattr(self, name) for name in names}

    def __str__(self) -> str:
        digits = decimals(self.cost or self.bound or 0)
        text = f"cost {self.cost:.{digits}f} "
        text += "(exact)" if self.exact else f"± {self.ci95:.{digits}f}"
        if self.gap is not None:
            text += f", {self.gap:+.2%} from the bound {self.bound:.{digits}f}"
            text += f" ± {self.bound_ci95:.{digits}f}" * bool(self.bound_ci95)
        if self.difference is not None:
            text += f", {self.difference:+.{digits}f} from the baseline"
            text += f" ± {self.difference_ci95:.{digits}f}" * bool(self.difference_ci95)
        training = [f"trained with {self.privileged_training}"] * bool(self.privileged_training)
        return "; ".join([text, *training, *self.notes])


def decimals(value: float) -> int:
    """Four decimals, or as many as give a small `value` three significant digits."""
    return min(max(4, 2 - math.floor(math.log10(abs(value)))), 12) if value else 4


def _finite(value: object) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value
