"""From a path to text, whatever the encoding and line ends."""

import codecs
import re
from pathlib import Path

from eh_aoi_env.traces.messages import WAY_OUT

MOST_BYTES = 256 * 2**20
MOST_ROWS = 6_000_000

_BINARY_SIGNATURES = {
    b"PK\x03\x04": "a ZIP archive or a workbook; unpack it or save it as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save it as CSV",
    b"\x1f\x8b": "compressed with gzip; unpack it",
}
_MARKUP = re.compile(r'\s*(\{\s*"|\[\s*[\[{]|<\?xml|<!doctype|<html)', re.IGNORECASE)
_REPLACEMENTS = {
    "\r\n": "\n",
    "\r": "\n",
    "\N{ZERO WIDTH NO-BREAK SPACE}": "",
    "\N{ZERO WIDTH SPACE}": "",
    "\0": "",  # What a power cut leaves in a log.
    "\x1a": "",  # The end-of-file mark of DOS.
    "\N{NO-BREAK SPACE}": " ",
    "\N{NARROW NO-BREAK SPACE}": " ",
    "\N{MINUS SIGN}": "-",
    "\N{EN DASH}": "-",
}


def to_text(content: bytes) -> str:
    """Decode a file, with "\\n" for every line end. Refuse one that cannot hold a table."""
    text = _decode(content).rstrip("\0").lstrip("\N{ZERO WIDTH NO-BREAK SPACE}")
    if "\0" in text[:100]:
        raise ValueError("this is not a text file; save it as CSV")
    if _MARKUP.match(text):
        raise ValueError("JSON, XML and HTML are not read; download or save the data as CSV")
    for old, new in _REPLACEMENTS.items():
        text = text.replace(old, new)
    if text.count("\n") > MOST_ROWS:
        raise ValueError(f"the file has more than the limit of {MOST_ROWS:,} lines")
    return text


def read_bytes(path: Path) -> bytes:
    """Return the content of a local file, or raise a `ValueError` that says why not."""
    try:
        path = path.expanduser()
        size = path.stat().st_size
        if not path.is_file():
            raise ValueError(f"this is {'a folder' if path.is_dir() else 'not a regular file'}")
        if size > MOST_BYTES:
            raise ValueError(f"the file is over the limit of {MOST_BYTES // 2**20} MiB{WAY_OUT}")
        return path.read_bytes()
    except (FileNotFoundError, RuntimeError):  # `expanduser` raises the second for unknown users.
        raise ValueError("no such file; trace_file must name a local file") from None
    except OSError as error:
        raise ValueError(f"the file cannot be read ({error.strerror})") from None


def _decode(content: bytes) -> str:
    for signature, description in _BINARY_SIGNATURES.items():
        if content.startswith(signature):
            raise ValueError(f"this is {description}")
    encoding = _encoding(content)
    try:
        return content.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise ValueError(f"the file starts as {encoding.upper()} but is damaged") from None
        # Legacy code pages agree on digits and separators, so the choice affects only names.
        return content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")


def _encoding(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"  # It comes first, since its little-endian mark starts with UTF-16's.
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # Without a mark, UTF-16 shows in the zero half of every ASCII character.
    for half, encoding in ((content[1:400:2], "utf-16-le"), (content[0:400:2], "utf-16-be")):
        if 2 * half.count(0) > len(half):
            return encoding
    return "utf-8"
