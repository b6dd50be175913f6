"""Measured solar irradiance, read from weather files and plain logs."""

from eh_aoi_env.traces.cleaning import clean_readings
from eh_aoi_env.traces.reader import Trace, read_trace

__all__ = ["Trace", "clean_readings", "read_trace"]
