"""Follows a tutorial in an empty folder, as a reader would, and prints what each step prints.

    python docs/run_tutorial.py PAGE FOLDER

A block with a title is saved under that name. A `python` block is run, after the ones before it,
and so is each line of an `sh` block that begins with eh-aoi.
"""

import os
import re
import shlex
import sys
from pathlib import Path

from eh_aoi_env.experiments.cli import main

BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', re.M | re.S)


def follow(text: str) -> None:
    names: dict[str, object] = {"__name__": "__main__"}
    for language, title, code in BLOCK.findall(text):
        if title:
            Path(title).parent.mkdir(exist_ok=True)
            Path(title).write_text(code, encoding="utf-8")
        elif language == "python":
            exec(code, names)
        for line in re.findall(r"^eh-aoi .*", code, re.M) if language == "sh" else ():
            sys.argv = shlex.split(line, comments=True)
            try:
                main()
            except SystemExit as stop:
                if stop.code:
                    raise


if __name__ == "__main__":
    page, folder = sys.argv[1:]
    content = Path(page).read_text(encoding="utf-8")
    os.chdir(folder)
    sys.path.insert(0, str(Path.cwd()))
    follow(content)
