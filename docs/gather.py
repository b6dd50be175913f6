"""Gathers the site's sources in build/docs: these pages, the README, and the files they link to."""

import os
import re
import shutil
from pathlib import Path

DOCS = Path(__file__).resolve().parent
README, TARGET = DOCS.parent / "README.md", DOCS.parent / "build/docs"
LINK = re.compile(r"(?<=\]\()(?!http|#)[^)#]+")


def placed(path: Path) -> Path:
    """Where a file of the project goes, in a folder that exists."""
    inside = path.relative_to(DOCS if path.is_relative_to(DOCS) else DOCS.parent)
    place = TARGET / ("index.md" if path == README else inside)
    place.parent.mkdir(parents=True, exist_ok=True)
    return place


def gather(page: Path) -> None:
    def moved(link: re.Match[str]) -> str:
        linked = (page.parent / link[0]).resolve()
        if linked.suffix != ".md":
            shutil.copy(linked, placed(linked))
        return Path(os.path.relpath(placed(linked), placed(page).parent)).as_posix()

    placed(page).write_text(LINK.sub(moved, page.read_text(encoding="utf-8")), encoding="utf-8")


if __name__ == "__main__":
    shutil.rmtree(TARGET, ignore_errors=True)
    for each in (README, *DOCS.rglob("*.md")):
        gather(each)
