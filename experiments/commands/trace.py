"""`eh-aoi trace`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option


def command(
    file: Annotated[Path, typer.Argument(help="A weather file or a log of light or power.")],
    column: Annotated[str | None, Option(help='A name, a position, "V*I" or "a+b".')] = None,
    unit: Annotated[str | None, Option(help='Such as kW/m2, mW or "cumulative Wh".')] = None,
    stamp: Annotated[str | None, Option(help="What a time marks: start, middle or end.")] = None,
    utc_offset: Annotated[float | None, Option(help="The site's hours ahead of UTC.")] = None,
    gaps: Annotated[str | None, Option(help="interpolate, zero, hold or day.")] = None,
    step_seconds: Annotated[float | None, Option(help="For uneven rows, or no times.")] = None,
    start_seconds: Annotated[float | None, Option(help="The first row's clock, if none.")] = None,
    date_order: Annotated[str | None, Option(help="dmy or mdy.")] = None,
    out: Annotated[Path | None, Option(help="A PNG, PDF or SVG file: trace.png.")] = None,
) -> None:
    """Show how a trace file is understood, and draw it with its mean day.

    Each option is an environment keyword too: --utc-offset is trace_utc_offset.
    """
    from eh_aoi_env.experiments.drawing import default_picture
    from eh_aoi_env.experiments.trace_summary import draw, facts
    from eh_aoi_env.traces.reader import read
    from eh_aoi_env.traces.trace import Options

    out = out or default_picture("trace.png")
    options = Options(
        column, step_seconds, date_order, unit, stamp, utc_offset, gaps, start_seconds
    )
    reading = read(file, options)
    for name, fact in facts(reading).items():
        print(f"{name:<8}{fact}")
    draw(reading, file.name, out)
    print(f"Wrote {out}")
