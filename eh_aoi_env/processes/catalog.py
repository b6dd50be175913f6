"""Which process each value of `energy`, `requests` and `channel` stands for."""

import math
from typing import NamedTuple

from eh_aoi_env import checks
from eh_aoi_env.keywords import DEFAULTS, TABLE, Keywords
from eh_aoi_env.processes.markov import MarkovEnergy, MarkovModulated, two_states
from eh_aoi_env.processes.protocol import Process, resolve
from eh_aoi_env.processes.sunlight import SLOT_SECONDS, SolarEnergy

ENERGY_BURST = 200.0
ENERGY_DUTY = 0.5
REQUEST_BURST = 50.0
FADE_LENGTH = 20.0

_KINDS = {
    "energy": ("bernoulli", "poisson", "pmf", "markov", "solar", "trace"),
    "requests": ("iid", "bursty"),
    "channel": ("iid", "gilbert-elliott"),
}


class Processes(NamedTuple):
    """A sensor's three processes. `None` stands for i.i.d. draws."""

    energy: Process | None
    requests: Process | None
    channel: Process | None


def build_processes(scenario: Keywords) -> Processes:
    """The scenario's processes. A keyword that none of them would read is refused."""
    energy, requests, channel = (_kind(scenario, keyword) for keyword in _KINDS)
    for kind, rate in (
        (energy, "energy_rate"),
        (requests, "request_prob"),
        (channel, "success_prob"),
    ):
        if kind is None and getattr(scenario, rate) != DEFAULTS[rate]:
            raise ValueError(f"{rate} has no effect on a process of your own: leave it out")
    rate_is_set = scenario.energy_rate != DEFAULTS["energy_rate"]
    return Processes(
        _energy(scenario, energy, rate_is_set) if energy else resolve("energy", scenario.energy),
        _requests(scenario, requests) if requests else resolve("requests", scenario.requests),
        _channel(scenario, channel) if channel else resolve("channel", scenario.channel),
    )


def is_built_in(value: object) -> bool:
    """Whether `value` names one of our processes, rightly or not, rather than a user's own."""
    return isinstance(value, str) and ":" not in value


def _kind(scenario: Keywords, keyword: str) -> str | None:
    """The name of the built-in process, or `None` for a user's own."""
    value, kinds = getattr(scenario, keyword), _KINDS[keyword]
    kind = checks.choice(keyword, value, kinds) if is_built_in(value) else None
    for option, row in TABLE.items():
        is_unread = row.process == keyword and row.kinds and kind not in row.kinds
        if is_unread and getattr(scenario, option) is not None:
            raise ValueError(
                f"{option} applies to {keyword}={row.kinds[0]!r}, not to {checks.shown(value)}: "
                f"change {keyword}, or set {option} to None"
            )
    return kind


def _energy(scenario: Keywords, kind: str, rate_is_set: bool) -> Process | None:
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


def _requests(scenario: Keywords, kind: str) -> Process | None:
    if kind == "iid":
        return None
    length = scenario.request_burst or REQUEST_BURST
    return MarkovModulated(two_states(scenario.request_prob, length, "request_burst"), [0.0, 1.0])


def _channel(scenario: Keywords, kind: str) -> Process | None:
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
