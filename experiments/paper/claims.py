"""The paper's claims about its results, each with what we measure."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from eh_aoi_env.arrays import Floats
from eh_aoi_env.experiments.paper.results import CHANNELS, PANELS, SETTINGS, Row, column

_INDISTINGUISHABLE = 0.01
_Verdict = tuple[str, str, bool | np.bool_]


@dataclass(frozen=True)
class Claim:
    """One claim of the paper.

    Attributes:
        text: What the paper says.
        measured: What we measured, in words.
        holds: Whether the measurement bears it out.
    """

    text: str
    measured: str
    holds: bool


def check_claims(
    structure: list[Row], grids: dict[str, list[Row]], networks: list[Row]
) -> list[Claim]:
    """Judge every claim on these results."""
    claims = [*_on_structure(structure), *_on_gaps(grids), *_on_networks(networks)]
    return [Claim(text, measured, bool(holds)) for text, measured, holds in claims]


def _on_structure(rows: list[Row]) -> Iterator[_Verdict]:
    actions = np.array(
        [column(rows, "action", panel=p).reshape(s.battery_capacity, -1) for p, s in PANELS.items()]
    )
    thresholds = actions.argmax(axis=2) + 1
    steps = (np.diff(actions, axis=2) >= 0).all(axis=(1, 2))
    falling = (np.diff(thresholds, axis=1) <= 0).all(axis=1)
    yield (
        "CN has an age threshold, which falls as the inferred battery rises",
        f"a threshold in {steps.sum()} of 4 panels, never rising in {falling.sum()}",
        steps.all() and falling.all(),
    )
    base, richer, lossier, quieter = thresholds.mean(axis=1)
    for text, changed, holds in (
        ("Thresholds fall when λ rises to 0.24", richer, richer < base),
        ("Thresholds rise when ξ falls to 0.4", lossier, lossier > base),
        ("Thresholds fall when η falls to 0.4", quieter, quieter < base),
    ):
        yield text, f"mean threshold {base:.1f} → {changed:.1f}", holds
    by_rate, by_channel, by_request = np.abs(np.array([richer, lossier, quieter]) - base)
    yield (
        "η moves the thresholds less than λ or ξ",
        f"by {by_request:.1f}, against {by_rate:.1f} and {by_channel:.1f}",
        by_request < min(by_rate, by_channel),
    )


def _on_gaps(grids: dict[str, list[Row]]) -> Iterator[_Verdict]:
    def excess(rows: list[Row], name: str, over: str) -> Floats:
        """(channels, rates): how much more one policy costs than another."""
        ratio: Floats = column(rows, "cost", policy=name) / column(rows, "cost", policy=over)
        return ratio.reshape(3, -1) - 1

    everything = [row for rows in grids.values() for row in rows]
    closest = column(everything, "multiplicative_gap").min()
    yield "Θ is below every policy's cost", f"the closest is {closest:.1%} above it", closest >= 0
    for energy, rows in grids.items():
        arrivals, channels = energy.capitalize(), ", ".join(f"{xi:g}" for xi in CHANNELS[energy])
        noiseless = excess(rows, "no", "pbsi-bound").mean(axis=1)
        yield (
            f"NO is optimal at ξ = 1 and degrades as ξ falls ({arrivals})",
            f"{_percents(noiseless)} above the pBSI bound at ξ = {channels}",
            noiseless[0] < 1e-4 and (np.diff(noiseless) > 0).all(),
        )
        near = excess(rows, "cn", "ebsi-opt-request-only")  # The paper's problem, and the kinder.
        yield (
            f"CN averages less than 2% above eBSI-Opt ({arrivals})",
            f"{near.mean():.2%} ({_percents(near.mean(axis=1))} at ξ = {channels}); "
            f"{excess(rows, 'cn', 'ebsi-opt').mean():.2%} if it may command without a request",
            near.mean() < 0.02,
        )
        fixed = excess(rows, "oft", "cn")
        yield (
            f"CN always beats OFT ({arrivals})",
            f"at {(fixed > 0).sum()} of {fixed.size} points; OFT costs {fixed.min():+.2%} to "
            f"{fixed.max():+.2%} more",
            (fixed > 0).all(),
        )


def _on_networks(rows: list[Row]) -> Iterator[_Verdict]:
    def costs(name: str, measure: str = "cost_per_sensor") -> Floats:
        return column(rows, measure, policy=name)

    wugc, free = costs("wugc-cn"), costs("unconstrained")
    places = np.array(
        [f"({row['panel']}) K₀ = {row['max_updates']}" for row in rows if row["policy"] == "maf"]
    )
    ratio, turning_point = costs("maf", "update_ratio"), costs("maf", "mean_energy_rate")

    wins = costs("maf") - wugc > costs("maf", "ci95_against_wugc_cn")
    losses = zip(places[~wins], (costs("maf") / wugc - 1)[~wins], strict=True)
    exceptions = "".join(f"; MAF costs {margin:+.1%} at {place}" for place, margin in losses)
    yield (
        "WUGC-CN beats MAF at every update ratio",
        f"at {wins.sum()} of {wins.size} points{exceptions}",
        wins.all(),
    )

    scarce, ample = ratio < turning_point, ratio >= 2 * turning_point
    lottery = costs("random-cn") / wugc - 1
    yield (
        "random-CN is worse than WUGC-CN when the ratio is below the mean λ",
        f"by {lottery[scarce].min():.1%} to {lottery[scarce].max():.1%}",
        (costs("random-cn") - wugc > costs("random-cn", "ci95_against_wugc_cn"))[scarce].all(),
    )
    apart = np.abs(np.array([wugc, costs("random-cn")]) / free - 1)
    yield (
        "At high ratios both match unconstrained CN (within 1%, from twice the mean λ)",
        f"within {apart[:, ample].max():.2%}",
        apart[:, ample].max() < _INDISTINGUISHABLE,
    )
    offsets = (ratio / turning_point).reshape(len(SETTINGS), -1)
    extra = (wugc / free - 1).reshape(offsets.shape)
    panels = np.arange(len(offsets))
    at_mean = extra[panels, np.abs(offsets - 1).argmin(axis=1)]
    below = extra[panels, np.abs(offsets - 2 / 3).argmin(axis=1)]
    yield (
        "The turning point is where the ratio equals the mean λ (under 3% above unconstrained CN "
        "there, and over 10% near two thirds of it)",
        f"WUGC-CN is {_percents(at_mean)} above it there, and {_percents(below)} near two thirds",
        (at_mean < 0.03).all() and (below > 0.1).all(),
    )


def _percents(values: Floats) -> str:
    return ", ".join(f"{value:.2%}" for value in values)
