"""The one table of a sensor's keywords.

The checks, the environments' signatures and the manual's reference page all follow from it. New
physics belongs in a `System`. If a keyword is added all the same, each kernel and solver refuses it
until it declares it, with `require_handled`.
"""

# ruff: noqa: RUF009

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields
from functools import cache, partial
from typing import Any, NamedTuple

from eh_aoi_env import age_costs, checks

MAX_CAPACITY = 10_000
MAX_AGE = 1_000_000
MAX_USERS = 100


class Keyword(NamedTuple):
    """A row of the table.

    Attributes:
        check: Takes the keyword's name and a value, and returns the value as it is stored.
        meaning: One line for the reference page.
        symbol: The paper's symbol, if it has one.
        process: The process that it belongs to: "energy", "requests" or "channel".
        kinds: The built-in kinds of that process which read it. Empty if all of them do.
        is_list: Whether one sensor's value is itself a list.
        is_known: Whether a node's designer chooses it, so that a learner may read it unmarked.
        draw: If `ranges` can draw it, the number of its random draw. New ones take the next.
    """

    check: Callable[[str, Any], object] | None
    meaning: str
    symbol: str = ""
    process: str = ""
    kinds: tuple[str, ...] = ()
    is_list: bool = False
    is_known: bool = False
    draw: int | None = None


def keyword(default: object, *row: Any, hashed: bool = True, **columns: Any) -> Any:
    """A dataclass field that carries a `Keyword`. Values that are not `hashed` may be anything."""
    return field(default=default, hash=hashed, metadata={"keyword": Keyword(*row, **columns)})


def _of(process: str, *kinds: str) -> Callable[..., Any]:
    return partial(keyword, process=process, kinds=kinds)


def _one_of(*options: str) -> Callable[[str, object], str]:
    return partial(checks.choice, options=options)


_energy, _requests, _channel = _of("energy"), _of("requests"), _of("channel")
_markov, _trace = _of("energy", "markov"), _of("energy", "trace")
_fading = _of("channel", "gilbert-elliott")
_known = partial(keyword, is_known=True)
_length = partial(checks.number, low=1, high=1e9)
_share = partial(checks.positive, high=1)
_units = partial(checks.whole, high=MAX_CAPACITY)


# fmt: off
@dataclass(frozen=True, kw_only=True, repr=False)
class Keywords:
    """The keywords of one sensor, unchecked. `Scenario` checks them, and derives the rest."""

    energy: Any = _energy("bernoulli", checks.process, hashed=False,
        meaning='"bernoulli", "poisson", "markov", "solar", "trace", or a process of your own')
    energy_rate: float = _energy(0.12, partial(checks.rate, high=MAX_CAPACITY), symbol="λ", draw=0,
        meaning="The mean harvest in a slot, before clipping at the capacity")
    energy_pmf: tuple[float, ...] | None = _of("energy", "pmf")(None, checks.distribution,
        meaning="Any i.i.d. harvest: the probabilities of 0, 1, 2, … units", is_list=True)
    request_prob: float = _requests(0.7, checks.rate, symbol="η", draw=1,
        meaning="The probability that a user asks for the reading in a slot")
    success_prob: float = _channel(0.7, checks.rate, symbol="ξ", draw=2,
        meaning="The probability that a packet arrives")
    requests: Any = _requests("iid", checks.process, hashed=False,
        meaning='"iid", "bursty", or a process of your own')
    channel: Any = _channel("iid", checks.process, hashed=False,
        meaning='"iid", "gilbert-elliott", or a process of your own')

    battery_capacity: int = _known(15, _units, symbol="B̄",
        meaning="The most units that the battery holds")
    max_age: int = _known(48, partial(checks.whole, high=MAX_AGE), symbol="Δ̄",
        meaning="The age at which the cost stops growing")
    weight: float = _known(1.0, partial(checks.number, high=1e12), symbol="α", draw=3,
        meaning="Multiplies the cost of the age")
    age_cost: Any = _known(None, None, is_list=True,
        meaning='A list for ages 1 … max_age, a function of the age, or "power:2", '
        '"exponential:0.1", "logarithmic:1", "deadline:15". By default the age itself')
    command_cost: float = _known(0.0, partial(checks.number, high=age_costs.MAX_COST), draw=4,
        meaning="The price of a command, whatever comes of it")
    update_energy: int = _known(1, _units,
        meaning="The units that an update takes")
    num_users: int = _known(1, partial(checks.whole, high=MAX_USERS),
        meaning="How many users may ask in a slot")
    ranges: Any = keyword(None, None,
        meaning='Keywords that each reset draws and hides: {"success_prob": [0.4, 0.9]}')

    energy_burst: float | None = _markov(None, _length, draw=5,
        meaning="The mean length of a spell of harvesting: 200 slots unless set")
    energy_duty: float | None = _markov(None, _share, draw=6,
        meaning="The share of slots in such spells: 0.5 unless set")
    request_burst: float | None = _of("requests", "bursty")(None, _length, draw=7,
        meaning="The mean length of a run of requests: 50 slots unless set")
    fade_length: float | None = _fading(None, _length, draw=8,
        meaning="The mean length of a fade: 20 slots unless set")
    fade_success_prob: float | None = _fading(None, checks.probability, draw=9,
        meaning="The probability that a packet arrives in a fade: 0 unless set")
    clear_success_prob: float | None = _fading(None, checks.probability, draw=10,
        meaning="The same outside a fade: 1 unless set")
    slot_seconds: float | None = _of("energy", "solar", "trace")(
        None, partial(checks.number, low=1e-3, high=86_400),
        meaning="The length of a slot: 300 s unless set")

    trace: tuple[float, ...] | None = _trace(None, checks.numbers, is_list=True, hashed=False,
        meaning="Measured readings: an array, a pandas Series or a Trace")
    trace_file: str | None = _trace(None, checks.path,
        meaning="A file of readings")
    trace_column: str | int | None = _trace(None, checks.column,
        meaning="The column to read, by name or number")
    trace_unit: str | None = _trace(None, partial(checks.text, example="kW/m2"),
        meaning="The unit of the readings")
    trace_gaps: str | None = _trace(None, _one_of("interpolate", "zero", "hold", "day"),
        meaning='How to fill gaps: "interpolate", "zero", "hold" or "day"')
    trace_step_seconds: float | None = _trace(None, checks.positive,
        meaning="The time between readings")
    trace_start_seconds: float | None = _trace(None, partial(checks.number, high=86_400),
        meaning="The time of day of the first reading, where there are no times")
    trace_stamp: str | None = _trace(None, _one_of("start", "middle", "end"),
        meaning='Which moment of its step a time marks: "start", "middle" or "end"')
    trace_utc_offset: float | None = _trace(None, partial(checks.number, low=-12, high=14),
        meaning="The hours from UTC to the site's clock")
    trace_date_order: str | None = _trace(None, _one_of("dmy", "mdy"),
        meaning='"dmy" or "mdy", where dates leave that open')
    trace_span: tuple[float, ...] | None = _trace(None, checks.numbers, is_list=True,
        meaning="The part of the trace to use, as two fractions")
    trace_days: tuple[float, float] | tuple[str, str] | None = _trace(None, checks.days,
        meaning="The same, as two numbers of days or two dates", is_list=True)
    panel_area: float | None = _trace(None, checks.positive,
        meaning="In m². With the next two it scales the trace, in place of energy_rate")
    panel_efficiency: float | None = _trace(None, _share,
        meaning="The share of the light that is stored")
    joules_per_update: float | None = _trace(None, checks.positive,
        meaning="The energy of one unit")
# fmt: on


TABLE: dict[str, Keyword] = {each.name: each.metadata["keyword"] for each in fields(Keywords)}
DEFAULTS: dict[str, Any] = {each.name: each.default for each in fields(Keywords)}


class UnhandledError(ValueError):
    """A kernel or a solver was given a keyword whose effect it does not compute."""


def unhandled(sensor: Keywords, handled: Iterable[str]) -> list[str]:
    """The keywords that `sensor` sets, other than those `handled` and those of its processes."""
    others = _others(type(sensor), tuple(handled))  # type: ignore[arg-type]
    return [name for name, default in others if getattr(sensor, name) != default]


@cache
def _others(kind: type, handled: tuple[str, ...]) -> list[tuple[str, object]]:
    known = {*handled, *(name for name, row in TABLE.items() if row.process)}
    return [(each.name, each.default) for each in fields(kind) if each.name not in known]


def require_handled(sensor: Keywords, handled: Iterable[str], by: str) -> None:
    """Refuse a sensor with a keyword that the code named `by` would ignore."""
    if names := unhandled(sensor, handled):
        raise UnhandledError(f"{by} does not handle the keyword {names[0]}")
