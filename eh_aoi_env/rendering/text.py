"""Frames as plain text."""

import sys
from collections.abc import Iterable, Sequence

from eh_aoi_env.dynamics import OUTCOME_NAMES
from eh_aoi_env.network import Network
from eh_aoi_env.rendering.moment import Moment
from eh_aoi_env.scenario import Scenario

_BARS = " ▁▂▃▄▅▆▇█"
_OUTCOME_MARKS = "·Dxe-"
_ASCII = {_BARS: " _.:-=+*#", "·": "."}  # For a stream that cannot show them.
_KEY = "R request   D delivered   x lost   e empty battery"
_SLOTS = 60
_SENSORS_PER_LINE = 5


def sensor_text(scenario: Scenario, moments: Sequence[Moment]) -> str:
    """The last slots of one sensor, oldest on the left."""
    moments = moments[-_SLOTS:]
    now, capacity = moments[-1], scenario.battery_capacity
    oldest = max(moment.age for moment in moments)
    asked = now.request if scenario.num_users > 1 else ("no", "yes")[now.request]
    rows = {
        "battery": (_bars((m.battery for m in moments), capacity), f"{now.battery}/{capacity}"),
        "inferred": (_bars((m.inferred for m in moments), capacity), f"{now.inferred}/{capacity}"),
        "age": (_bars((m.age for m in moments), oldest), str(now.age)),
        "request": ("".join(_request_mark(m.request) for m in moments), str(asked)),
        "command": ("".join(_OUTCOME_MARKS[m.fate] for m in moments), OUTCOME_NAMES[now.fate]),
    }
    lines = [f"{name:<9}{past:>{_SLOTS}}  {value}" for name, (past, value) in rows.items()]
    return _frame([*lines, _KEY])


def network_text(network: Network, moments: Sequence[Moment]) -> str:
    """The last slot of every sensor, five to a line."""
    cells = [
        f"{index:>3} {m.age:>3} {m.battery:>2}/{m.inferred:<2} "
        f"{_request_mark(m.request)}{_OUTCOME_MARKS[m.fate]}"
        for index, m in enumerate(moments)
    ]
    lines = [
        " |".join(cells[first : first + _SENSORS_PER_LINE])
        for first in range(0, len(cells), _SENSORS_PER_LINE)
    ]
    title = f"sensor, age, battery true/inferred; at most {network.max_updates} commands a slot"
    return _frame([title, *lines, f"{_KEY}   - dropped"])


def _frame(lines: list[str]) -> str:
    """The lines as one text, in characters that standard output can show."""
    text = "\n".join(lines) + "\n"
    for characters, plain in _ASCII.items():
        try:
            characters.encode(getattr(sys.stdout, "encoding", None) or "utf-8")
        except UnicodeEncodeError:
            text = text.translate(str.maketrans(characters, plain))
    return text


def _request_mark(requests: int) -> str:
    return "·R23456789+"[min(requests, 10)]


def _bars(values: Iterable[int], top: int) -> str:
    return "".join(_BARS[-(-value * 8 // top)] for value in values)
