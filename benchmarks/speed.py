"""Speed beside the usual peers: warm, through the public interface, with all checks on.

Each repeat times our work and its peer one after the other, and the table gives the medians.
Actions are drawn beforehand, 0 or 1 alike. The exit status is 1 if a "must" is missed.
"""

import argparse
import statistics
import sys
import time
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import NamedTuple

import workloads as work
from choosing import chosen
from workloads import CARTPOLE, SINGLE, Timer

from eh_aoi_env.wrappers import learnable

# What a row's targets are: the peer's time over ours, ours over the peer's, or our seconds.
FASTER, AS_LONG, SECONDS = "{:,g}×", "{:g} times as long", "{:g} s"


class Peer(NamedTuple):
    name: str
    timer: Callable[[], Timer]


class Row(NamedTuple):
    title: str
    ours: Callable[[], Timer]
    peer: Peer
    must: float | None = None
    aim: float | None = None
    kind: str = FASTER
    repeats: int = 9


def vector_cartpole(count: int = 4_096, steps: int = 500) -> Peer:
    return Peer("Vector CartPole", partial(work.vector_steps, CARTPOLE, count, steps))


def episodes(title: str, variant: str, **keywords: object) -> Row:
    ours = partial(work.whole_episodes, f"EHAoI/SingleSensor{variant}-v0", **keywords)
    return Row(f"4,096 {title} environments, with resets", ours, vector_cartpole(), 2, 5)


def keyword(title: str, **keywords: object) -> Row:
    return Row(f"4,096 with {title}", partial(default, **keywords), DEFAULT, 0.8, 1)


def wrapped(name: str, title: str, wrap: work.Wrap) -> dict[str, Row]:
    """The rows for the ways in which a learner steps through these wrappers."""
    scalar = partial(work.scalar_steps, SINGLE, wrap)
    vector, sb3 = partial(work.wrapped_steps, wrap), partial(work.sb3_steps, wrap)
    rows = {
        f"{name}-scalar": Row(f"A step through {title}", scalar, CARTPOLE_STEP, 1, 2),
        f"{name}-4096": Row(f"4,096 through {title}", vector, vector_cartpole(), 3, 5),
    }
    if find_spec("stable_baselines3"):
        # The must and the aim are 2 and 4 times the speed that the last release has here.
        title = f"256 through {title} and `NativeVecEnv`"
        rows[f"{name}-sb3"] = Row(title, sb3, vector_cartpole(256), 1.26, 2.5)
    return rows


def solving(title: str, name: str, must: float, aim: float, **keywords: int) -> Row:
    ours = partial(work.solves, name, **keywords)
    verb = "Solving and scoring" if keywords.get("scored", True) else "Solving"
    return Row(f"{verb} {title}", ours, MDPSOLVER, must, aim, SECONDS, repeats=3)


default = partial(work.vector_steps, SINGLE)
sixteen = partial(default, 16, 4_000)
compare = partial(work.new_process, "-m", "eh_aoi_env", "compare")
CARTPOLE_STEP = Peer("CartPole", partial(work.scalar_steps, CARTPOLE))
CARTPOLE_START = Peer("The same for CartPole", partial(work.first_step, CARTPOLE))
DEFAULT = Peer("4,096 default", default)
MDPSOLVER = Peer("mdpsolver, default sensor", work.mdpsolver_solves)
COSTS = {"age_cost": "power:2", "command_cost": 3, "update_energy": 2, "num_users": 3}

ROWS = {
    "scalar": Row("`gym.make(…).step`", partial(work.scalar_steps, SINGLE), CARTPOLE_STEP, 2.5, 5),
    "vector-16": Row("16 environments", sixteen, vector_cartpole(16, 4_000), 8, 20),
    "vector-default": Row("4,096 environments", default, vector_cartpole(), 6, 10),
    "vector-limit": Row("A bare loop that writes their arrays", work.bare_steps, vector_cartpole()),
    "vector-409600": Row(
        "409,600 environments", partial(default, 409_600, 10), DEFAULT, kind=AS_LONG
    ),
    "belief": Row(
        '4,096 with `observation="belief"`',
        partial(default, observation="belief"),
        vector_cartpole(),
        2,
        5,
    ),
    "noise-bursty": episodes("Bursty", "-Bursty"),
    "noise-solar": episodes("Solar", "-Solar"),
    "noise-trace": episodes(
        "trace", "", trace=work.YEAR, trace_step_seconds=3600, time_of_day=True
    ),
    "noise-unknown": episodes("Unknown", "-Unknown"),
    **{
        f"cost-{name}": keyword(f"`{name}={COSTS[name]!r}`", **{name: COSTS[name]})
        for name in COSTS
    },
    "cost-all": keyword("all four", **COSTS),
    **wrapped("learnable", "`learnable`", learnable),
    **wrapped("features", "`Features` and `EnergyPrice`", work.features_and_price),
    "pettingzoo": Row("PettingZoo step, 100 sensors", work.agent_steps, CARTPOLE_STEP, 10, 30),
    "wugc-cn": Row("Simulating WUGC-CN, 100 sensors", work.sensor_slots, CARTPOLE_STEP, 1500, 3000),
    "evaluate": Row(
        "`evaluate` on a plain function",
        partial(work.plain_function, by_hand=False),
        Peer("A loop by hand", partial(work.plain_function, by_hand=True)),
        1.2,
        1,
        AS_LONG,
    ),
    "solve-ebsi-opt": Row(
        "Solving `ebsi-opt`",
        partial(work.solves, "ebsi-opt", scored=False, count=200),
        MDPSOLVER,
        100,
    ),
    "solve-cn": Row(
        "Solving and scoring `cn`", partial(work.solves, "cn", count=200), MDPSOLVER, 100, 300
    ),
    "large-oft": solving("`oft`, maximum age 480", "oft", 2, 0.5, max_age=480),
    "large-pbsi-opt": solving("`pbsi-opt`, maximum age 480", "pbsi-opt", 2, 0.5, max_age=480),
    "large-cn": solving("`cn`, capacity 1,000", "cn", 20, 5, scored=False, battery_capacity=1_000),
    "start-single": Row(
        "A new process: `gym.make` and one step",
        partial(work.first_step, f"eh_aoi_env:{SINGLE}"),
        CARTPOLE_START,
        1,
        kind=SECONDS,
        repeats=5,
    ),
    "start-network": Row(
        "The same for a network",
        partial(work.first_step, "eh_aoi_env:EHAoI/Network-v0"),
        CARTPOLE_START,
        kind=SECONDS,
        repeats=5,
    ),
    "start-compare": Row("`eh-aoi compare`", compare, CARTPOLE_START, 3, None, SECONDS, 5),
    "start-cold": Row(
        "The first `eh-aoi compare` after installing",
        partial(compare, is_cold=True),
        Peer("A later one", compare),
        22,
        11,
        SECONDS,
        repeats=3,
    ),
}
if find_spec("envpool"):
    for count, steps in ((16, 4_000), (4_096, 500)):
        pool = Peer("EnvPool's CartPole", partial(work.envpool_steps, count, steps // 5))
        ROWS[f"envpool-{count}"] = Row(
            f"{count:,} environments", partial(default, count, steps), pool
        )


def duration(seconds: float) -> str:
    for unit, size in (("ns", 1e-9), ("µs", 1e-6), ("ms", 1e-3)):
        if seconds < 999.5 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds:.3g} s"


def measure(row: Row, clock: work.Clock) -> bool:
    """Print the row, and say whether it reaches its "must"."""
    timers = (row.ours(), row.peer.timer())
    pairs = [[timer(clock) for timer in timers] for _ in range(row.repeats + 1)][1:]
    ours, peer = map(statistics.median, zip(*pairs, strict=True))
    ratio = statistics.median(mine / theirs for mine, theirs in pairs)
    result = {FASTER: 1 / ratio, AS_LONG: ratio, SECONDS: ours}[row.kind]
    is_met = row.must is None or (result >= row.must if row.kind == FASTER else result <= row.must)
    figures = [float(f"{result:.3g}"), row.must, row.aim]
    shown = ["" if figure is None else row.kind.format(figure) for figure in figures]
    cells = [row.title, duration(ours), row.peer.name, duration(peer), *shown]
    print(f"| {' | '.join(cells)} |" + ("" if is_met else " MISSED"), flush=True)
    return is_met


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--cpu", action="store_true", help="time the processor and not the wall, on a busy machine"
    )
    arguments, names = chosen(parser, ROWS)
    clock = work.cpu_time if arguments.cpu else time.perf_counter
    print("| Work | Time for each | Peer | Its time | Result | Must | Aim |")
    print("|---|--:|---|--:|--:|--:|--:|")
    missed = [name for name in names if not measure(ROWS[name], clock)]
    sys.exit(f"A required speed was missed: {', '.join(missed)}." if missed else 0)


if __name__ == "__main__":
    main()
