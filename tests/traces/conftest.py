import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from eh_aoi_env.traces import read_trace


@pytest.fixture
def days():
    """Two clear days in quarter hours: when each step begins, and its mean in W/m²."""
    times = pd.date_range("2023-06-01", periods=192, freq="15min")
    hours = (np.arange(192) + 0.5) / 4
    return SimpleNamespace(
        times=times, light=(800 * np.sin((hours - 6) * np.pi / 12)).clip(0).round(2)
    )


@pytest.fixture
def write_log(tmp_path, days):
    """Write a header, and a row for each time with a cell from each column."""

    def write(header, *columns, times=days.times, spelling="%Y-%m-%d %H:%M:%S"):
        rows = zip(times.strftime(spelling), *(columns or [days.light]), strict=True)
        path = tmp_path / "log.csv"
        path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]), "utf-8")
        return path

    return write


@pytest.fixture
def read_warned():
    """Return a file's trace and all its warnings as one text."""

    def read(path, **options):
        with warnings.catch_warnings(record=True, action="always") as caught:
            trace = read_trace(path, **options)
        return trace, "\n".join(str(each.message).removeprefix(str(path)) for each in caught)

    return read
