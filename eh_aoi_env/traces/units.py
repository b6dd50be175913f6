"""Units of light, power and energy, in symbols or words."""

import re
import unicodedata
from typing import NamedTuple, TypeVar

Value = TypeVar("Value")

# What readings are converted to. Relative ones have a shape but no known scale.
SUNLIGHT, POWER, LUX, RELATIVE = "W/m²", "W", "lx", "relative"

_PREFIXES = {
    "n|nano": 1e-9,
    "[uμ]|micro": 1e-6,
    "m|milli": 1e-3,
    "k|kilo": 1e3,
    "mega": 1e6,
}
# Each unit's base, its size in that, and whether it is an energy, with its size in joules.
_UNITS = {
    "(?:w|watts?) ?h(?:ours?|rs?)?": (POWER, 3_600.0, True),
    "j|joules?|ws|watt ?seconds?": (POWER, 1.0, True),
    "cal|calories?": (POWER, 4.184, True),
    "btus?": (POWER, 1_055.056, True),
    "ly|langleys?": (SUNLIGHT, 41_840.0, True),
    "w|watts?": (POWER, 1.0, False),
    "dbm": (POWER, 1e-3, False),  # Once the logarithm is undone.
    "lx|lux": (LUX, 1.0, False),
    "fc|foot ?candles?": (LUX, 10.763_91, False),
    "v|vdc|volts?": ("V", 1.0, False),
    "a|amps?|amperes?": ("A", 1.0, False),
}
_LENGTHS = {
    "cm|centimet(?:er|re)s?": 1e-2,
    "mm|millimet(?:er|re)s?": 1e-3,
    "m|met(?:er|re)s?": 1.0,
    "ft|foot|feet": 0.3048,
}
_TIMES = {
    "d|days?": 86_400.0,
    "h|hrs?|hours?": 3_600.0,
    "min|minutes?": 60.0,
    "s|sec|seconds?": 1.0,
}
_LENGTH, _TIME = ("|".join(forms) for forms in (_LENGTHS, _TIMES))
_PATTERN = re.compile(
    rf"\b(?P<prefix>{'|'.join(_PREFIXES)})? ?(?P<unit>{'|'.join(_UNITS)})"
    rf"(?: per (?P<first>{_TIME})(?= \w)| (?P<early>{_TIME}) 1)?"
    rf"(?: per (?:sq ?|square |q)?(?P<per>{_LENGTH})(?: ?2| squared| sq)?"
    rf"| ?(?:sq ?|square )(?P<square>{_LENGTH})| ?(?P<inverse>{_LENGTH}) ?2)?"
    rf"(?: (?:per )?(?:(?P<count>\d+) ?)?(?P<last>{_TIME})(?: 1)?)?\b",
    re.IGNORECASE,
)
_FACTOR = re.compile(r"[\s(\[]*[x×*]? ?(\d*\.?\d+(?:e[+-]?\d+)?) ?[x×*]? ?(?=[^\W\d])")
_GLUED = re.compile(
    r"(?i:(slr|ghi|irr|rad|ance|tion|power|energy|light|current|voltage))(?=[kmuμ]?[A-Z])"
)


class Unit(NamedTuple):
    """A reading times `factor` is in `base` or, if `is_energy`, in `base` times seconds.

    `text` is the unit as it was stated, and is empty if it is only assumed.
    """

    text: str
    base: str
    factor: float = 1.0
    is_energy: bool = False


def tokens(text: str) -> str:
    """Reduce a text to words, in their own case: "SlrkW/m²" becomes "Slr kW per m2"."""
    text = _GLUED.sub(r"\1 ", unicodedata.normalize("NFKC", text.replace("Â", "")))
    return " ".join(re.findall(r"\d*\.\d+|[^\W_]+|%", text.replace("/", " per ")))


def parse_unit(text: str) -> Unit | None:
    """Read a text that is a unit and nothing else. A number in front of it is a factor."""
    number = _FACTOR.match(text)
    match = _PATTERN.fullmatch(tokens(text[number.end() :] if number else text))
    unit = match and _unit(match, text.strip())
    return unit._replace(factor=unit.factor * float(number[1])) if unit and number else unit


def units_in(text: str) -> list[tuple[Unit, str, str]]:
    """Return each unit among the words of `text`, with the words before and after it."""
    words = tokens(text)
    matches = [(match, _unit(match, match[0].strip())) for match in _PATTERN.finditer(words)]
    return [
        (unit, words[: at.start()].strip(), words[at.end() :].strip())
        for at, unit in matches
        if unit
    ]


def _unit(match: re.Match[str], text: str) -> Unit | None:
    base, factor, is_energy = _look_up(_UNITS, match["unit"])
    length = match["per"] or match["square"] or match["inverse"]
    if match["prefix"]:
        # Files in one case lose the difference, but only one of the two is possible on an area.
        is_mega = match["prefix"] == "M" and base == POWER
        if length and match["prefix"] in "mM" and match["prefix"] + match["unit"] != "mJ":
            is_mega = match["unit"] in "jJ" and _look_up(_LENGTHS, length) == 1
        factor *= 1e6 if is_mega else _look_up(_PREFIXES, match["prefix"])
    if length:
        if base != POWER:
            return None
        base, factor = SUNLIGHT, factor / _look_up(_LENGTHS, length) ** 2
    if time := match["first"] or match["early"] or match["last"]:
        if not is_energy:
            return None
        factor, is_energy = factor / _look_up(_TIMES, time) / int(match["count"] or 1), False
    return Unit(text, base, float(f"{factor:.15g}"), is_energy)


def _look_up(table: dict[str, Value], text: str) -> Value:
    return next(value for form, value in table.items() if re.fullmatch(form, text, re.IGNORECASE))
