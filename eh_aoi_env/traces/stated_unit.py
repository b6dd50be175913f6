"""Find a column's unit wherever the file states it."""

import re
from collections.abc import Iterable

from eh_aoi_env.traces.names import is_harvest, is_irradiance, is_other_quantity, stem, words
from eh_aoi_env.traces.table import Table
from eh_aoi_env.traces.units import POWER, RELATIVE, SUNLIGHT, Unit, parse_unit, tokens, units_in

_BRACKETS = re.compile(r"\[([^\]]*)\]|\(((?:[^()]|\([^()]*\))*)\)")
# Words that stand where a unit could, and are none.
_REMARKS = re.compile(
    r"\b(av[eg]\w*|mean|sum|tot\w*|smp|m(in|ax)|inst\w*|cor\w*|meas\w*|model\w*|obs\w*|calc\w*|est\w*"
    r"|(ac)?cumul\w*|north|south|east|west|roof|ground|platform|tracker|tilt\w*|horiz\w*|vent\w*"
    r"|(in|out)door|sensor|primary|secondary|ref\w*|global|ghi|d[nh]i|dif|poa|psp|si|metric|[hin]"
    r"|hourly|daily|raw|filter\w*|clean\w*|\w*meter|sat\w*|surface|all|sky|actual|forecast|site"
    r"|(?<!per )([a-z]{2,4}|\d+ ?min)\d*(?<=[\dn])|(?<!per )\d\d?(?<!10))\b"
)
_FOREIGN = re.compile(
    r"\b([uμm]?mol|micromol\w*|ppfd|counts?|adc|percent|db\w?|m?ah|lm|lumen"
    r"|einstein|candela|units?|per \w+)\b|%"
)
_PROPER_NAME = re.compile(r"\b[A-Z][a-z]{2,}[a-rt-z]\b")  # A unit in words is a plural.
_KEY = re.compile(
    r"\b(?:units?|uom|einheit)\b(?: of \w+)?\W*?(?:[:=,;\t]| is | are | in )(.*)", re.I
)
_NOT_THE_READINGS = re.compile(r"calib|sensitiv|rated|nominal|capacity|accuracy|resolution:? ?\d")


def find_unit(table: Table, index: int, sunlight_unit: str | None) -> Unit:
    """Return a column's unit, from the header or the notes. One that is unknown is relative.

    `sunlight_unit` is the one that the file's format fixes for irradiance, if it does. Where none
    is stated, W/m² is assumed unless the name says otherwise, and the unit's text is empty.
    """
    name = table.names[index]
    if unit := unit_in_header(table, index):
        return unit
    if sunlight_unit is None and (unit := _in_notes(table.notes, stem(name))):
        return _for_column(unit, name)
    is_other = is_harvest(name) or re.search(r"volt|current|generat|produc|^[uvi]$", stem(name))
    if re.search(r"illum|lum\b", stem(name)) or (is_other and not is_irradiance(name)):
        return Unit("", RELATIVE)
    return Unit(sunlight_unit if sunlight_unit and is_irradiance(name) else "", SUNLIGHT)


def unit_in_header(table: Table, index: int) -> Unit | None:
    """Return the unit in a column's name, in the cells below that, or in a column of units."""
    name = table.names[index]
    beside = [
        table.examples(at) for at, head in enumerate(table.names) if stem(head) in ("unit", "units")
    ]
    cells = [*table.units[index], *dict.fromkeys(beside[0] if len(beside) == 1 else [])]
    unit = _settle(map(_in_cell, cells)) or _in_name(name)
    return unit and _for_column(unit, name)


def _for_column(unit: Unit, name: str) -> Unit:
    is_capitals = name.isupper() and is_harvest(name) and len(stem(name)) > 1
    if unit.base == POWER and re.match("M[WJ]" if is_capitals else "M[wj]", unit.text):
        return Unit(unit.text, RELATIVE)  # Its case is lost, so it may be milli or mega.
    # Irradiance is per square metre even where that is left out.
    return unit._replace(base=SUNLIGHT) if unit.base == POWER and is_irradiance(name) else unit


def _settle(found: Iterable[Unit | None]) -> Unit | None:
    """Return the one known unit, or else all that was stated as an unknown one."""
    units = [unit for unit in found if unit]
    known = {unit[1:]: unit for unit in units if unit.base != RELATIVE}
    if len(known) == 1:
        return known.popitem()[1]
    return Unit(", ".join(dict.fromkeys(unit.text for unit in units)), RELATIVE) if units else None


def _in_cell(text: str) -> Unit | None:
    """Read a text that should be a unit, if it is more than a remark."""
    text = text.strip(' "')
    if unit := parse_unit(text):
        return unit
    for unit, before, after in units_in(text):
        if not _REMARKS.sub("", words(f"{before} {after}")).strip() and not after[:1].isdigit():
            return unit
    is_remark = not _REMARKS.sub("", tokens(text).lower()).strip()
    return None if is_remark else Unit(text, RELATIVE)


def _in_name(name: str) -> Unit | None:
    found = [
        _in_cell(square or round_)
        for square, round_ in _BRACKETS.findall(name)
        if not _PROPER_NAME.search(round_)
        or units_in(round_)
        or _FOREIGN.search(tokens(round_).lower())
    ]
    rest = _BRACKETS.sub(" ", name)
    for unit, before, after in units_in(rest):
        is_named = re.search(r"power|energy|volt|current|slr|\b[pevui]\b", before.lower())
        is_scaled = re.search(r"\b(per|x?10+|\d*\.\d+)$", before)
        if is_scaled or re.match(r"per\b|nm\b|sr\b|x ?\d", after):
            return Unit(name, RELATIVE)
        if len(unit.text) > 1 or is_named or name.strip() in ("V", "W"):  # "Panel A" has no unit.
            found.append(unit)
    if not any(found) and _FOREIGN.search(tokens(rest).lower()):
        return Unit(name, RELATIVE)
    return _settle(found)


def _in_notes(notes: list[str], name: str) -> Unit | None:
    """Prefer the lines that name the column, then those that name a unit, then any other."""
    notes = [line for line in notes if not _NOT_THE_READINGS.search(line.lower())]
    own = [line for line in notes if name and re.match(rf"(\d+ )?{name}\b", words(line))]
    general = [line for line in notes if not is_other_quantity(line.replace("min", ""))]
    naming = [line for line in notes if name and re.search(rf"\b{name}\b", words(line))]
    for lines, is_about_units in ((own, True), (naming, False), (general, False)):
        found: list[Unit | None] = []
        for line in lines:
            if stated := _KEY.search(line):
                found.append(_in_cell(re.sub(r"\[unit\]|[,;\t.]+$", "", stated[1])))
            elif is_about_units and (last := re.search(r"[(\[]([^()\[\]]*)[)\]]\W*$", line)):
                found.append(_in_cell(last[1]))
            for unit, before, after in units_in(line):
                is_amount = re.search(r"(\d|\bper)$", before) or after.startswith("per ")
                # Without an area, a unit may be any word, as in "Cal Poly" or "Lux Building".
                is_plain = (
                    re.search(r"2|\bper\b|sq", unit.text)
                    or re.search(r"\b(in|power|energy|light|illuminance)$", before.lower())
                    or re.fullmatch("[nuμmkM][WJ]h?|Wh|k?lu?x|dBm", unit.text)
                    or re.search(rf"[(\[]{re.escape(unit.text)}[)\]]", line)
                )
                if is_plain and not is_amount and unit.base not in ("V", "A"):
                    found.append(unit)
            if foreign := re.search(r"\bin ([^\s/]+/\S*\d\S*|[mμµu]V|counts)", line):
                found.append(parse_unit(foreign[1]) or Unit(foreign[1], RELATIVE))
        if unit_found := _settle(found):
            return unit_found
    return None
