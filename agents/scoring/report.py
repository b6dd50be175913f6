"""An agent's score."""

from dataclasses import asdict, dataclass
from typing import Any


@dataclass(frozen=True, kw_only=True)
class Report:
    """Long-run averages per slot, summed over sensors.

    Attributes:
        cost: The average cost.
        ci95: Half the width of its 95% interval. It is 0 when `exact`.
        exact: Whether the figures are computed rather than simulated.
        bound: The tightest proven lower bound for any policy with this observation, if any.
        gap: `cost / bound - 1`.
        additive_gap: `cost` less the paper's Θ, where Θ is valid.
        multiplicative_gap: `cost / Θ - 1`.
        command_rate: Commands that reached a sensor.
        wasted_rate: Those of them that brought no delivery.
        overflow_rate: Energy lost to a full battery.
        dropped_rate: Commands beyond a network's limit.
        difference: In a comparison, the cost less CN's (or WUGC-CN's) on the same luck.
        difference_ci95: Half the width of that paired difference's 95% interval.
        privileged: In a comparison, whether the policy sees more than the environment shows.
        episodes: The simulated episodes, or 0.
        slots: The slots counted in each, after the warm-up.
        notes: What a reader of the figures should know.
    """

    cost: float
    ci95: float
    exact: bool
    bound: float | None
    gap: float | None
    additive_gap: float | None
    multiplicative_gap: float | None
    command_rate: float
    wasted_rate: float
    overflow_rate: float
    dropped_rate: float
    difference: float | None = None
    difference_ci95: float | None = None
    privileged: bool = False
    episodes: int = 0
    slots: int = 0
    notes: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain JSON data."""
        return asdict(self) | {"notes": list(self.notes)}

    def __str__(self) -> str:
        text = f"cost {self.cost:.4f} " + ("(exact)" if self.exact else f"± {self.ci95:.4f}")
        if self.gap is not None:
            text += f", {self.gap:+.2%} from the bound {self.bound:.4f}"
        return "; ".join([text, *self.notes])
