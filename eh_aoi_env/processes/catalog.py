"""Which process each value of `energy`, `requests` and `channel` stands for."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from eh_aoi_env import checks
from eh_aoi_env.processes.keywords import ProcessKeywords
from eh_aoi_env.processes.markov import MarkovEnergy, MarkovModulated, two_states
from eh_aoi_env.processes.protocol import Process, resolve
from eh_aoi_env.processes.sunlight import SolarEnergy

SLOT_SECONDS = 300.0
ENERGY_BURST = 200.0
ENERGY_DUTY = 0.5
REQUEST_BURST = 50.0
FADE_LENGTH = 20.0

# The built-in kinds of each process, with the keywords that only they read.
_KINDS: dict[str, dict[str, tuple[str, ...]]] = {
    "energy": {
        "bernoulli": (),
        "poisson": (),
        "pmf": ("energy_pmf",),
        "markov": ("energy_burst", "energy_duty"),
        "solar": ("slot_seconds",),
        "trace": (
            "trace",
            "trace_file",
            "trace_column",
            "trace_step_seconds",
            "trace_date_order",
            "trace_unit",
            "trace_stamp",
            "trace_utc_offset",
            "trace_gaps",
            "trace_start_seconds",
            "trace_span",
            "trace_days",
            "slot_seconds",
            "panel_area",
            "panel_efficiency",
            "joules_per_update",
        ),
    },
    "requests": {"iid": (), "bursty": ("request_burst",)},
    "channel": {
        "iid": (),
        "gilbert-elliott": ("fade_length", "fade_success_prob", "clear_success_prob"),
    },
}


class Processes(NamedTuple):
    """A sensor's three processes. `None` stands for i.i.d. draws."""

    energy: Process | None
    requests: Process | None
    channel: Process | None


def build_processes(scenario: ProcessKeywords, defaults: Mapping[str, Any]) -> Processes:
    """The scenario's processes. A keyword that none of them would read is refused."""
    energy, requests, channel = (_kind(scenario, keyword) for keyword in _KINDS)
    for kind, rate in (
        (energy, "energy_rate"),
        (requests, "request_prob"),
        (channel, "success_prob"),
    ):
        if kind is None and getattr(scenario, rate) != defaults[rate]:
            raise ValueError(f"{rate} has no effect on a process of your own: leave it out")
    rate_is_set = scenario.energy_rate != defaults["energy_rate"]
    return Processes(
        _energy(scenario, energy, rate_is_set) if energy else resolve("energy", scenario.energy),
        _requests(scenario, requests) if requests else resolve("requests", scenario.requests),
        _channel(scenario, channel) if channel else resolve("channel", scenario.channel),
    )


def is_built_in(value: object) -> bool:
    """Whether `value` names one of our processes, rightly or not, rather than a user's own."""
    return isinstance(value, str) and ":" not in value


def _kind(scenario: ProcessKeywords, keyword: str) -> str | None:
    """The name of the built-in process, or `None` for a user's own."""
    value, kinds = getattr(scenario, keyword), _KINDS[keyword]
    kind = checks.choice(keyword, value, kinds) if is_built_in(value) else None
    for owner, options in kinds.items():
        for option in options:
            if getattr(scenario, option) is not None and option not in kinds.get(kind or "", ()):
                raise ValueError(
                    f"{option} applies to {keyword}={owner!r}, not to {checks.shown(value)}: "
                    f"change {keyword}, or set {option} to None"
                )
    return kind


def _energy(scenario: ProcessKeywords, kind: str, rate_is_set: bool) -> Process | None:
    rate = scenario.energy_rate
    if kind == "markov":
        duty = scenario.energy_duty or ENERGY_DUTY
        transitions = two_states(duty, scenario.energy_burst or ENERGY_BURST, "energy_burst")
        return MarkovEnergy(transitions, [0.0, rate / duty])
    if kind == "solar":
        return SolarEnergy(rate, scenario.slot_seconds or SLOT_SECONDS)
    if kind == "trace":
        from eh_aoi_env.processes.measured import trace_energy  # The file readers load on demand.

        for physical in ("panel_area", "joules_per_update"):
            if rate_is_set and getattr(scenario, physical) is not None:
                raise ValueError(f"scale a trace by energy_rate or by {physical}, not by both")
        return trace_energy(scenario, scenario.slot_seconds or SLOT_SECONDS)
    if kind == "pmf":
        if scenario.energy_pmf is None:
            raise ValueError("energy='pmf' needs energy_pmf")
        mean = sum(units * mass for units, mass in enumerate(scenario.energy_pmf))
        if rate_is_set and not math.isclose(rate, mean):
            raise ValueError(f"energy_rate is {rate:g}, but energy_pmf has mean {mean:g}")
    if kind == "bernoulli":
        checks.probability("energy_rate of Bernoulli energy", rate)
    return None


def _requests(scenario: ProcessKeywords, kind: str) -> Process | None:
    if kind == "iid":
        return None
    length = scenario.request_burst or REQUEST_BURST
    return MarkovModulated(two_states(scenario.request_prob, length, "request_burst"), [0.0, 1.0])


def _channel(scenario: ProcessKeywords, kind: str) -> Process | None:
    if kind == "iid":
        return None
    fade = scenario.fade_success_prob or 0.0
    clear = 1.0 if scenario.clear_success_prob is None else scenario.clear_success_prob
    if not (fade <= scenario.success_prob <= clear and fade < clear):
        raise ValueError(
            f"success_prob is the channel's mean, so {scenario.success_prob:g} must lie between "
            f"fade_success_prob ({fade:g}) and a higher clear_success_prob ({clear:g})"
        )
    faded = (clear - scenario.success_prob) / (clear - fade)
    transitions = two_states(faded, scenario.fade_length or FADE_LENGTH, "fade_length")
    return MarkovModulated(transitions, [clear, fade])
