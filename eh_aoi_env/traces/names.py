"""What the name of a column says about its content."""

import re
import unicodedata

_TIME_PARTS = {
    "year": "year|yr|yyyy|yy",
    "month": "month|mon|mo",
    "day": "day|dy|dd|day of month",
    "day of year": "doy|jday|day of year|dayofyear|julian day",
    "hour": "hours?|hrs?|hh|hour ending|hour of day",
    "minute": "minutes?|mins?|mn|mi",
    "second": "seconds?|secs?|ss",
}
_TIME = re.compile(
    r"(?!.*zone)(.* )?(date|datum|time|datetime|timestamp|zeit|uhrzeit|fecha|hora|epoch|unix"
    r"|unixtime|elapsed|utc|gmt|[ecmp][sd]t|lst|millis)( .*)?|ts"
)
_GLOBAL = re.compile(
    r"\b(ghi|glob\w*|g h|dw solar|sw in|swdown|swd|allsky sfc sw dwn|shortwave radiation)\b"
)
_IRRADIANCE = re.compile(
    r"irr|radia|insol|pyran|strahlung|rayonnement|\b(s?rad|slr\w*|poa|g i|d[nh]i)\b"
)
_SOLAR = re.compile(r"solar|\bk?w m ?2\b")
_HARVEST = re.compile(r"power|pwr|energy|yield|harvest|leistung|ertrag|light|illumin|\b(lux|p)\b")
_OTHER_QUANTITY = re.compile(
    r"\b(source|uncert\w*|flags?|qc|quality|status|clear\w*|clrsky|extra\w*|etrn?|illum|std\w*|sd"
    r"|zenith|azimuth|elevation|angle|temp\w*|humid\w*|rh|wind\w*|press\w*|rain\w*|precip\w*|toa"
    r"|volt\w*|batt\w*|dni|dhi|direct|diffuse|net|uv\w*|longwave|upwelling|reflected|min|max"
    r"|consum\w*|load|terrestrial)\b"
)


def words(name: str) -> str:
    """Reduce a name to lower-case words: "GHI_Avg [W/m²]" becomes "ghi avg w m2"."""
    return " ".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", name).casefold()))


def stem(name: str) -> str:
    """Return the words of a name up to its unit or other remark in brackets."""
    return words(re.split(r"[(\[]", name)[0])


def time_part(name: str) -> str | None:
    """Return "year", "hour" and so on for a column that holds one such part of the time."""
    text = stem(name)
    return next((part for part, forms in _TIME_PARTS.items() if re.fullmatch(forms, text)), None)


def is_time(name: str) -> bool:
    is_small_t = stem(name) == "t" and "t" in name  # A capital T is a temperature.
    return bool(is_small_t or _TIME.fullmatch(stem(name)) or time_part(name))


def is_other_quantity(name: str) -> bool:
    """Tell whether the name is that of something other than measured global irradiance."""
    return bool(
        _OTHER_QUANTITY.search(re.sub(r"(\d|per) ?min\b", "", words(name.replace("/", " per "))))
    )


def is_global(name: str) -> bool:
    return bool(_GLOBAL.search(words(name))) and not is_other_quantity(name)


def is_irradiance(name: str) -> bool:
    """Tell whether the name is that of sunlight on a square metre, whatever its unit."""
    return bool(_GLOBAL.search(words(name)) or _IRRADIANCE.search(words(name)))


def is_solar(name: str) -> bool:
    return (is_irradiance(name) or bool(_SOLAR.search(words(name)))) and not is_other_quantity(name)


def is_harvest(name: str) -> bool:
    """Tell whether the name is that of harvested power or energy, or of visible light."""
    return bool(_HARVEST.search(stem(name))) and not is_other_quantity(name)
