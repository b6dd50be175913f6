"""Gathers the site's sources in build/docs: these pages, the README, and the files they link to."""

import os
import re
import shutil
from pathlib import Path

from latex2mathml.converter import convert

DOCS = Path(__file__).resolve().parent
README, TARGET = DOCS.parent / "README.md", DOCS.parent / "build/docs"
LINK = re.compile(r"(?<=\]\()(?!http|#)[^)#]+")
# Mathematics as GitHub reads it. Code is matched too, so that a $ in it is left alone.
MATH = re.compile(
    r"^```math\n(?P<block>.*?)^```|^```.*?^```|`[^`]*`|\$(?P<inline>[^$\n]+)\$(?P<stop>[.,:]?)",
    re.M | re.S,
)


def placed(path: Path) -> Path:
    """Where a file of the project goes, in a folder that exists."""
    inside = path.relative_to(DOCS if path.is_relative_to(DOCS) else DOCS.parent)
    place = TARGET / ("index.md" if path == README else inside)
    place.parent.mkdir(parents=True, exist_ok=True)
    return place


def typeset(found: re.Match[str]) -> str:
    """A formula as MathML, which browsers draw with no script and no network."""
    if found["block"]:
        return f'<div class="formula">{convert(found["block"], display="block")}</div>'
    if found["inline"]:
        return f'<span class="formula">{convert(found["inline"])}{found["stop"]}</span>'
    return found[0]


def gather(page: Path) -> None:
    """Write a page for the site, with its links moved and its formulas typeset."""

    def moved(link: re.Match[str]) -> str:
        linked = (page.parent / link[0]).resolve()
        if linked.suffix != ".md":
            shutil.copy(linked, placed(linked))
        return Path(os.path.relpath(placed(linked), placed(page).parent)).as_posix()

    text = LINK.sub(moved, page.read_text(encoding="utf-8"))
    placed(page).write_text(MATH.sub(typeset, text), encoding="utf-8")


if __name__ == "__main__":
    shutil.rmtree(TARGET, ignore_errors=True)
    for each in (README, *DOCS.rglob("*.md")):
        gather(each)
    shutil.copy(DOCS / "site.css", TARGET)
