"""Rendering as text, as a picture or in a window. Matplotlib loads with the first picture."""

from eh_aoi_env.rendering.display import Display
from eh_aoi_env.rendering.moment import HISTORY, Moment

__all__ = ["HISTORY", "Display", "Moment"]
