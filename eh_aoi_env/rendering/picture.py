"""Frames as RGB arrays. The axes are drawn once, and each frame draws only the data on them."""

from collections.abc import Sequence

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from eh_aoi_env.dynamics import DELIVERED, DROPPED, EMPTY, LOST, OUTCOME_NAMES
from eh_aoi_env.network import Network
from eh_aoi_env.rendering.moment import HISTORY, Moment

_OUTCOME_STYLES = {
    DELIVERED: ("o", "#009E73"),
    LOST: ("X", "#D55E00"),
    EMPTY: ("s", "#CC79A7"),
    DROPPED: ("v", "#555555"),
}


class Picture:
    """Battery, age and events: along time for one sensor, or across a network's sensors."""

    def __init__(self, network: Network, *, along_time: bool) -> None:
        self._along_time = along_time
        figure = Figure(figsize=(8, 4.8), dpi=100)
        self._canvas = FigureCanvasAgg(figure)
        battery, age, events = figure.subplots(3, sharex=True, height_ratios=(3, 3, 2))
        figure.subplots_adjust(left=0.15, right=0.98, top=0.94, bottom=0.1, hspace=0.12)
        self._age_axes = age
        self._age_top = 0

        size = float(np.clip(500 / (HISTORY if along_time else len(network)), 1.5, 8))
        line = {"drawstyle": "steps-mid"} if along_time else {"linestyle": "", "markersize": size}
        marks = ("", "", "") if along_time else ("o", "_", "o")
        (true,) = battery.plot([], color="#0072B2", marker=marks[0], label="true", **line)
        (inferred,) = battery.plot([], color="#E69F00", marker=marks[1], label="inferred", **line)
        inferred.set_markeredgewidth(2)
        true.set_linewidth(3.5)  # So that it shows where the two agree.
        (ages,) = age.plot([], color="#222222", marker=marks[2], **line)
        (requests,) = events.plot([], "|", color="#0072B2", markersize=7)
        styles = dict(_OUTCOME_STYLES)
        if along_time:  # Only a network drops commands.
            del styles[DROPPED]
        self._outcomes = {
            outcome: events.plot([], marker, color=color, markersize=size)[0]
            for outcome, (marker, color) in styles.items()
        }
        self._lines = (true, inferred, ages, requests)

        capacity = max(kind.battery_capacity for kind in network.kinds)
        battery.set(ylabel="battery", ylim=(-0.05 * capacity, 1.05 * capacity))
        battery.legend(loc="lower right", bbox_to_anchor=(1, 0.96), ncols=2, frameon=False)
        age.set(ylabel="age")
        events.set_yticks([0, *styles], ["request", *(OUTCOME_NAMES[each] for each in styles)])
        events.set(ylim=(len(styles) + 0.6, -0.6))
        if along_time:
            events.set(xlabel="slot, counted from now", xlim=(-HISTORY, 1))
        else:
            events.set(xlabel="sensor", xlim=(-1, len(network)))
        for axis in (battery.yaxis, age.yaxis, events.xaxis):
            axis.set_major_locator(MaxNLocator(5, integer=True))
        for axes in (battery, age, events):
            axes.grid(alpha=0.25)
        for artist in (*self._lines, *self._outcomes.values()):
            artist.set_animated(True)

    def draw(self, moments: Sequence[Moment]) -> NDArray[np.uint8]:
        """An RGB frame shaped (480, 800, 3), of a moment for each slot or for each sensor."""
        battery, inferred, age, request, outcome = np.array(moments).T
        x = np.arange(len(moments)) - (len(moments) - 1 if self._along_time else 0)
        self._prepare_axes(int(age.max()))
        asked = x[request > 0]
        data = ((x, battery), (x, inferred), (x, age), (asked, np.zeros(len(asked))))
        for line, points in zip(self._lines, data, strict=True):
            line.set_data(*points)
        for code, line in self._outcomes.items():
            line.set_data(x[outcome == code], outcome[outcome == code])
        for line in (*self._lines, *self._outcomes.values()):
            self._canvas.figure.draw_artist(line)
        return np.array(np.asarray(self._canvas.buffer_rgba())[..., :3])  # type: ignore[no-untyped-call]

    def _prepare_axes(self, oldest: int) -> None:
        """Restore the empty axes, redrawing them when the ages call for another scale."""
        top = max(32, 1 << oldest.bit_length())
        if top != self._age_top:
            self._age_top = top
            self._age_axes.set_ylim(0, top)
            self._canvas.draw()  # type: ignore[no-untyped-call]
            self._background = self._canvas.copy_from_bbox(self._canvas.figure.bbox)  # type: ignore[no-untyped-call]
        self._canvas.restore_region(self._background)  # type: ignore[no-untyped-call]


def text_picture(text: str) -> NDArray[np.uint8]:
    """The first 20 lines of `text`, as a frame."""
    canvas = FigureCanvasAgg(Figure(figsize=(6.4, 3.2), dpi=100))
    lines = "\n".join(text.splitlines()[:20])
    canvas.figure.text(0.02, 0.97, lines, va="top", family="monospace", size=9, parse_math=False)
    canvas.draw()  # type: ignore[no-untyped-call]
    return np.array(canvas.buffer_rgba())[..., :3].copy()  # type: ignore[no-untyped-call]
