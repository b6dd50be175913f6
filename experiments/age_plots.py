"""The distribution of the age under each agent."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from eh_aoi_env.agents import Report
from eh_aoi_env.agents.scoring.table_view import marked
from eh_aoi_env.experiments import drawing
from eh_aoi_env.files import PathLike

_RAREST = 1e-4


def plot_ages(reports: Mapping[str, Report], path: PathLike) -> None:
    """Draw to `path` the share of slots at each age, and above it, for each of `reports`."""
    known = {name: report for name, report in reports.items() if report.survival}
    if not known:
        raise ValueError("none of the reports holds ages")
    tails = [np.array(report.survival, dtype=np.float64) for report in known.values()]
    # A policy that stalls, or is far worse than most, does not set the scale.
    bulk, tail = (np.median([_age_at(each, share) for each in tails]) for share in (0.01, _RAREST))
    ages = np.arange(int(1.5 * tail) + 3)
    with drawing.figure(8.5, 3.4, Path(path)) as figure:
        left, right = figure.subplots(1, 2)
        lines = []
        for number, survival in enumerate(tails):
            above = survival[np.minimum(ages, len(survival) - 1)]
            look = drawing.series(number) | {"marker": "", "zorder": 3 - number / len(tails)}
            left.plot(ages[1:], -np.diff(above), drawstyle="steps-mid", **look)
            lines += right.plot(ages, above, **look)
        left.set(xlabel="age", ylabel="share of slots at the age", ylim=(0, None))
        left.set_xlim(0, min(1.5 * bulk + 2, ages[-1]))
        right.set(xlabel="age", ylabel="share of slots above the age", yscale="log")
        right.set(xlim=(0, ages[-1]), ylim=(_RAREST, 1.2))
        labels = [
            f"{marked(name, each)}  ({each.mean_age or np.nan:.2f})" for name, each in known.items()
        ]
        figure.legend(lines, labels, loc="outside right upper", title="policy (mean age)")
        marks = ["* sees more than the observation"] * any(r.privileged for r in known.values())
        marks += ["† privileged training"] * any(r.privileged_training for r in known.values())
        if marks:
            figure.supxlabel("    ".join(marks), x=0.01, ha="left")


def _age_at(survival: np.ndarray, share: float) -> int:
    """The first age that no more than `share` of the slots exceed, or the last that is listed."""
    return min(int((survival > share).sum()), len(survival) - 1)
