"""The environments' keywords, as `help`, notebooks and the API reference show them."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

from eh_aoi_env.keywords import DEFAULTS, TABLE
from eh_aoi_env.task import OWN_KEYWORDS

Function = TypeVar("Function", bound=Callable[..., Any])


class _Described(str):
    """A default that follows from other keywords."""

    def __repr__(self) -> str:
        return f"<{self}>"


SENSOR = DEFAULTS | {name: value for name, value in OWN_KEYWORDS.items() if name != "action"}
NETWORK = {"num_sensors": 100, "max_updates": _Described("12, or all")} | OWN_KEYWORDS | DEFAULTS
NETWORK["success_prob"] = _Described("1, 0.7 and 0.4, by thirds")
del NETWORK["budget"]


def spelled_out(defaults: dict[str, Any]) -> Callable[[Function], Function]:
    """Show these keywords, with their defaults, in place of a function's `**keywords`.

    The function still takes any name, so that it can answer a misspelt one with the nearest.
    """

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        *own, _ = signature.parameters.values()
        shown = [each for each in own if not each.name.startswith("_")]
        kind = inspect.Parameter.KEYWORD_ONLY
        shown += [inspect.Parameter(name, kind, default=each) for name, each in defaults.items()]
        function.__signature__ = signature.replace(parameters=shown)  # type: ignore[attr-defined]
        return function

    return decorate


def keyword_table(indent: str = "") -> str:
    """A sensor's keywords as a Markdown table."""
    lines = ["| Keyword | Symbol | Default | Meaning |", "|---|---|---|---|"]
    for name, row in TABLE.items():
        default = "" if DEFAULTS[name] is None else f"`{DEFAULTS[name]!r}`"
        only = f". For `{row.process}={row.kinds[0]!r}`" if len(row.kinds) == 1 else ""
        lines.append(f"| `{name}` | {row.symbol} | {default} | {row.meaning}{only} |")
    return "".join(f"{indent}{line}\n" for line in lines)
