"""Measured sunlight or harvested power, read from weather files and plain logs."""

from eh_aoi_env.traces.cleaning import clean_readings
from eh_aoi_env.traces.reader import read_trace
from eh_aoi_env.traces.trace import Trace

__all__ = ["Trace", "clean_readings", "read_trace"]
