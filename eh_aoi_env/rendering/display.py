"""Turning an environment's `render_mode` into a frame, a text or a window."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env.network import Network
from eh_aoi_env.rendering.moment import Moment
from eh_aoi_env.rendering.text import network_text, sensor_text
from eh_aoi_env.scenario import Scenario

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from matplotlib.image import AxesImage

    from eh_aoi_env.rendering.picture import Picture

Frame = str | NDArray[np.uint8] | None  # For the modes "ansi", "rgb_array" and "human".
_FRAME_SECONDS = 0.1


class Display:
    """Holds an environment's figure and window. A copy or a pickle starts without them."""

    def __init__(self) -> None:
        self._picture: Picture | None = None
        self._window: AxesImage | None = None

    def __reduce__(self) -> tuple[type["Display"], tuple[()]]:
        return Display, ()

    def sensor(self, mode: str | None, scenario: Scenario, moments: Sequence[Moment]) -> Frame:
        """Render one sensor's last slots."""
        text = sensor_text(scenario, moments)
        return self._show(mode, text, Network.of(scenario), moments, along_time=True)

    def network(self, mode: str | None, network: Network, moments: Sequence[Moment]) -> Frame:
        """Render the last slot of every sensor."""
        return self._show(mode, network_text(network, moments), network, moments, along_time=False)

    @staticmethod
    def states(mode: str | None, states: Sequence[object]) -> Frame:
        """Render the states of systems, one to a line."""
        text = "".join(f"{state!r}\n" for state in states)
        if mode == "rgb_array":
            from eh_aoi_env.rendering.picture import text_picture

            return text_picture(text)
        if mode == "human":
            print(text, end="")
        elif mode is None:
            warnings.warn("render needs a render_mode, such as 'ansi'", stacklevel=3)
        return text if mode == "ansi" else None

    def close(self) -> None:
        """Close the window, if one is open."""
        if self._window is not None:
            from matplotlib import pyplot

            pyplot.close(cast("Figure", self._window.figure))
        self._picture = self._window = None

    def _show(
        self,
        mode: str | None,
        text: str,
        network: Network,
        moments: Sequence[Moment],
        along_time: bool,
    ) -> Frame:
        if mode is None:
            warnings.warn("render needs a render_mode, such as 'rgb_array'", stacklevel=4)
            return None
        if mode == "ansi":
            return text
        if mode == "human" and not _has_screen():
            print(text)
            return None
        if self._picture is None:
            from eh_aoi_env.rendering.picture import Picture

            self._picture = Picture(network, along_time=along_time)
        frame = self._picture.draw(moments)
        if mode == "rgb_array":
            return frame
        self._update_window(frame)
        return None

    def _update_window(self, frame: NDArray[np.uint8]) -> None:
        from matplotlib import pyplot

        if self._window is None:
            axes = pyplot.figure(figsize=(8, 4.8)).add_axes((0, 0, 1, 1))
            axes.set_axis_off()
            self._window = axes.imshow(frame)
            pyplot.show(block=False)
        self._window.set_data(frame)
        self._window.figure.canvas.draw_idle()
        self._window.figure.canvas.start_event_loop(_FRAME_SECONDS)


def _has_screen() -> bool:
    from matplotlib import pyplot

    backend = pyplot.get_backend().lower()
    return backend not in ("agg", "cairo", "pdf", "pgf", "ps", "svg") and "inline" not in backend
