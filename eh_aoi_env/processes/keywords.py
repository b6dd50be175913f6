"""The keywords that choose and shape a sensor's processes. `Scenario` adds the rest."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True, kw_only=True, repr=False)
class ProcessKeywords:
    """What `build_processes` reads. docs/processes.md describes each keyword."""

    # Users' process objects need not be hashable, so they count for equality only.
    energy: Any = field(default="bernoulli", hash=False)
    energy_rate: float = 0.12
    energy_pmf: tuple[float, ...] | None = None
    request_prob: float = 0.7
    success_prob: float = 0.7

    requests: Any = field(default="iid", hash=False)
    channel: Any = field(default="iid", hash=False)
    energy_burst: float | None = None
    energy_duty: float | None = None
    request_burst: float | None = None
    fade_length: float | None = None
    fade_success_prob: float | None = None
    clear_success_prob: float | None = None

    trace: tuple[float, ...] | None = field(default=None, hash=False)
    trace_file: str | None = None
    trace_column: str | int | None = None
    trace_step_seconds: float | None = None
    trace_start_seconds: float | None = None
    trace_date_order: str | None = None
    trace_unit: str | None = None
    trace_stamp: str | None = None
    trace_utc_offset: float | None = None
    trace_gaps: str | None = None
    trace_span: tuple[float, ...] | None = None
    trace_days: tuple[float, float] | tuple[str, str] | None = None
    slot_seconds: float | None = None
    panel_area: float | None = None
    panel_efficiency: float | None = None
    joules_per_update: float | None = None
