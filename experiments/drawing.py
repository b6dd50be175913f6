"""The look that all the plots share, and how they are saved."""

import os
import struct
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import LogFormatter, LogFormatterMathtext

from eh_aoi_env import checks, files

COLUMN = 3.5  # The width of an IEEE column, in inches.
BOUND: dict[str, Any] = {"color": "k", "ls": ":"}  # How a lower bound is drawn.
# These colours stay distinct under colour blindness. Markers and dashes serve grey print.
_BLUE = "#0072B2"
_COLORS = ("#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#777777", "#882255")
_MARKERS = "osD^vPXh"
_DASHES = ("-", "--", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (7, 2)))
_STYLES = {
    "cn": ("CN", _BLUE, "o"),
    "no": ("NO", "#D55E00", "^"),
    "oft": ("OFT", "#E69F00", "s"),
    "oft-tuned": ("OFT, re-tuned", "#E69F00", "P"),
    "ebsi-opt": ("eBSI-Opt", "#555555", "v"),
    "pbsi-opt": ("pBSI-Opt", "#009E73", "D"),
    "planner": ("planner", "#009E73", "D"),
    "oracle": ("oracle", "#555555", "v"),
    "wugc-cn": ("WUGC-CN", _BLUE, "o"),
    "maf": ("MAF", "#D55E00", "^"),
    "random-cn": ("random-CN", "#E69F00", "s"),
    "index": ("index", "#009E73", "D"),
}
_SOFTWARE = "eh-aoi-env"
# With no date, equal results give equal files.
_METADATA = {"pdf": {"CreationDate": None}, "svg": {"Date": None}, "png": {"Software": _SOFTWARE}}
# Releases up to 0.2.0 did not name their software, so their pictures are known by their size.
_RELEASED_PIXELS = {
    "trace.png": [(1_800, 600)],
    "ages.png": [(1_700, 680)],
    "decisions.png": [(1_400, 660), (1_680, 660), *((2_240, 600 * n + 60) for n in range(1, 9))],
}
_RC: Any = {
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "legend.frameon": False,
    "legend.columnspacing": 1.2,
    "legend.handlelength": 2.8,  # Long enough to show the dashes beside a marker.
    "lines.linewidth": 1.2,
    "lines.markersize": 3.5,
    "pdf.fonttype": 42,  # Publishers refuse Type 3 fonts.
    "savefig.dpi": 200,
    "text.parse_math": False,  # A user's name with dollar signs stays as typed.
}


def style_of(name: str) -> dict[str, Any]:
    """Any policy's label, colour and marker, as keywords for `plot`. Its name fixes them."""
    other = series(zlib.crc32(name.encode(errors="replace")))
    look = _STYLES.get(name, (name, other["color"], other["marker"]))
    return dict(zip(("label", "color", "marker"), look, strict=True))


def label_of(name: str) -> str:
    """The paper's spelling of a reference policy's name. Any other name stays as it is."""
    return _STYLES[name][0] if name in _STYLES else name


def series(number: int) -> dict[str, Any]:
    """The colour, marker and dashes of a figure's agent number `number`, as keywords for `plot`.

    Number 0 alone is blue, as CN is in the paper's figures.
    """
    color = _COLORS[(number - 1) % len(_COLORS)] if number else _BLUE
    style = {"marker": _MARKERS[number % len(_MARKERS)], "ls": _DASHES[number % len(_DASHES)]}
    return style | {"color": color, "markerfacecolor": "none", "markersize": 4}


def legend(figure: Figure, entries: Sequence[tuple[object, str]]) -> None:
    """Put a legend of (line, label) pairs under a figure, which grows taller to make room."""
    handles, labels = zip(*entries, strict=True)
    for columns in range(min(len(entries), 4), 0, -1):
        box = figure.legend(handles, labels, loc="outside lower center", ncols=columns)
        width, height = (pixels / figure.dpi for pixels in box.get_window_extent().size)
        if width < figure.get_figwidth() - 0.1 or columns == 1:
            break
        box.remove()
    figure.set_figheight(figure.get_figheight() + height)


def file_type(path: Path) -> str:
    """The kind of picture that the ending of `path` asks for."""
    return checks.choice("file type", path.suffix.lower(), (".png", ".pdf", ".svg"))[1:]


def default_picture(name: str) -> Path:
    """Where a command draws without --out, unless a file is there that we did not write."""
    path = Path(name)
    if os.path.lexists(path):
        head = b""
        if path.is_file() and not path.is_symlink():
            with path.open("rb") as file:
                head = file.read(100)
        sizes = [struct.pack(">II", *pixels) for pixels in _RELEASED_PIXELS[name]]
        is_released = head[16:24] in sizes and b"Matplotlib" in head
        if not (is_released or f"Software\0{_SOFTWARE}".encode() in head):
            raise ValueError(
                f"eh-aoi would replace {path}, which it did not write: move that file, or use --out"
            )
    return path


@contextmanager
def figure(width: float, height: float, *paths: Path) -> Iterator[Figure]:
    """A figure of this many inches, saved atomically to each path when the block ends."""
    kinds = list(map(file_type, paths))
    with mpl.rc_context(_RC):
        result = Figure(figsize=(width, height), layout="constrained")
        yield result
        for axis in (axis for axes in result.axes for axis in (axes.xaxis, axes.yaxis)):
            if isinstance(axis.get_major_formatter(), LogFormatterMathtext):  # No text is math.
                axis.set_major_formatter("{x:g}")
            if isinstance(axis.get_minor_formatter(), LogFormatterMathtext):
                axis.set_minor_formatter(LogFormatter())
        # Lay it out once. Otherwise every `savefig` does so again, and draws twice.
        result.set_dpi(_RC["savefig.dpi"])
        ConstrainedLayoutEngine().execute(result)
        result.set_layout_engine(None)
        for path, kind in zip(paths, kinds, strict=True):
            with files.atomic(path) as scratch:
                result.savefig(scratch, format=kind, metadata=_METADATA[kind])
