"""From a path to text, whatever the encoding and line ends."""

import codecs
import re
import stat
from pathlib import Path

MOST_BYTES = 256 * 2**20
MOST_ROWS = 6_000_000

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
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


def read_text(path: Path) -> str:
    text = _decode(_read_bytes(path)).rstrip("\0")
    if "\0" in text[:100]:
        raise ValueError("this is not a text file; save it as CSV")
    if _MARKUP.match(text):
        raise ValueError("JSON, XML and HTML are not read; download or save the data as CSV")
    for old, new in _REPLACEMENTS.items():
        text = text.replace(old, new)
    if text.count("\n") > MOST_ROWS:
        raise ValueError(f"the file has more than the limit of {MOST_ROWS:,} lines")
    return text


def _read_bytes(path: Path) -> bytes:
    try:
        path = path.expanduser()
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise ValueError("this is a folder; trace_file must name a file")
        if not stat.S_ISREG(status.st_mode):
            raise ValueError("this is not a regular file")
        if status.st_size > MOST_BYTES:
            raise ValueError(f"the file is larger than the limit of {MOST_BYTES // 2**20} MiB")
        return path.read_bytes()
    except (FileNotFoundError, RuntimeError):  # `expanduser` raises the second for unknown users.
        raise ValueError("no such file; trace_file must name a local file") from None
    except OSError as error:
        raise ValueError(f"the file cannot be read ({error.strerror})") from None


def _decode(content: bytes) -> str:
    for signature, description in _BINARY_SIGNATURES.items():
        if content.startswith(signature):
            raise ValueError(f"this is {description}")
    if encoding := _wide_encoding(content):
        try:
            return content.decode(encoding)
        except UnicodeDecodeError:
            raise ValueError(f"the file starts as {encoding.upper()} but is damaged") from None
    content = content.removeprefix(codecs.BOM_UTF8)
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        # Legacy code pages agree on digits and separators, so the choice affects only names.
        return content.decode("cp1252", errors="replace")


def _wide_encoding(content: bytes) -> str | None:
    for marks, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(marks):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of every ASCII character.
    for half, encoding in ((content[1:400:2], "utf-16-le"), (content[0:400:2], "utf-16-be")):
        if 2 * half.count(0) > len(half):
            return encoding
    return None
