"""CPU time to read a year and ten years of one-minute rows, beside pandas on the same file."""

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from eh_aoi_env.traces import read_trace

YEAR = 525_600
MOST_SECONDS_A_YEAR = 1.0
# The header, the date and the time of day as a row spells them, and the decimal mark.
LOGS = {
    "ISO stamps": ("time,ghi", "%Y-%m-%dT", "%H:%M:%S,", "."),
    "US date and time": ("date,MST,Global [W/m^2]", "%m/%d/%Y,", "%H:%M,", "."),
    "Decimal commas": ("Zeit;Leistung (mW)", "%d.%m.%Y ", "%H:%M;", ","),
    "Late and lost rows": ("time,ghi", "%Y-%m-%d ", "%H:%M:%S,", "."),
}


def write_log(path: Path, name: str, rows: int) -> None:
    header, date, clock, mark = LOGS[name]
    rng, seconds = np.random.default_rng(0), 60 * np.arange(rows)
    if name == "Late and lost rows":
        seconds = (seconds + 20 * (rng.random(rows) < 0.01))[rng.random(rows) > 0.01]
    light = 900 * (-np.cos(2 * np.pi * seconds / 86_400)).clip(0) * rng.random(seconds.size)
    dates = pd.date_range("2013-01-01", periods=rows // 1_440).strftime(date).tolist()
    clocks = pd.date_range("2013-01-01", periods=86_400, freq="s").strftime(clock).tolist()
    with path.open("w") as file:
        file.write(f"{header}\n")
        file.writelines(
            f"{dates[at // 86_400]}{clocks[at % 86_400]}{f'{value:.2f}'.replace('.', mark)}\n"
            for at, value in zip(seconds.tolist(), light.tolist(), strict=True)
        )


def cpu_seconds(work: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        started = time.process_time()
        work()
        times.append(time.process_time() - started)
    return float(np.median(times))


def main() -> int:
    warnings.simplefilter("ignore")
    print("| Log | A year | `pandas.read_csv` alone | Ten years, per year |\n|---|--:|--:|--:|")
    slowest = 0.0
    with TemporaryDirectory() as folder:
        path = Path(folder) / "log.csv"
        for name, (*_, mark) in LOGS.items():
            write_log(path, name, YEAR)
            year = cpu_seconds(partial(read_trace, path), 5)
            bare = partial(pd.read_csv, path, sep=";" if mark == "," else ",", decimal=mark)
            peer = cpu_seconds(bare, 5)
            write_log(path, name, 10 * YEAR)
            tenth = cpu_seconds(partial(read_trace, path), 1) / 10
            print(f"| {name} | {year:.2f} s | {peer:.2f} s | {tenth:.2f} s |", flush=True)
            slowest = max(slowest, year, tenth)
    print(f"The slowest year took {slowest:.2f} s; it must take under {MOST_SECONDS_A_YEAR:g} s.")
    return int(slowest >= MOST_SECONDS_A_YEAR)


if __name__ == "__main__":
    sys.exit(main())
