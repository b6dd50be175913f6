"""A mistake in a user's system gets one line that shows where it is."""

import enum
import math
import random
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import gymnasium as gym
import numpy as np
import pytest

import eh_aoi_env
from eh_aoi_env.agents import compare, evaluate
from eh_aoi_env.baselines import lower_bound
from eh_aoi_env.checks import TooLargeError
from eh_aoi_env.systems import System, check_fields, enumeration

OWN, OLD = np.random.default_rng(0), random.Random(0)
Sky = enum.Enum("Sky", "CLEAR CLOUDY")


class State(NamedTuple):
    level: int
    extra: object = 0


@dataclass(frozen=True)
class Faulty(System):
    """Counts to `at` and starts again. There, action 1 does what `fault` does."""

    fault: Callable
    at: int = 3

    def start(self, rng):
        return State(0)

    def step(self, state, action, rng):
        if state.level == self.at and action:
            return self.fault(rng)
        return State((state.level + 1) % (self.at + 1)), 1.0


@dataclass(frozen=True)
class Growing(System):
    """Waiting does `grow` to the extra field, and action 1 puts it back."""

    first: object
    grow: Callable
    cost: Callable = lambda extra: 1.0

    def start(self, rng):
        return State(0, self.first)

    def step(self, state, action, rng):
        extra = self.first if action else self.grow(state.extra)
        return State(rng.choice([0.5, 0.5]), extra), self.cost(extra) + action

    def observe(self, state):
        return (state.level,)


def make(system, **keywords):
    return gym.make("EHAoI/System-v0", system=system, **keywords)


FAULTS = [
    (lambda rng: (State(rng.choice([0.5, 0.4])), 1), "sum to 0.9"),
    (lambda rng: (State(rng.choice([1.5, -0.5])), 1), "from 0 to 1"),
    (lambda rng: (State(rng.choice(3)), 1), "list of probabilities"),
    (lambda rng: (State(rng.bernoulli(1.2)), 1), "from 0 to 1"),
    (lambda rng: (State(rng.bernoulli(math.nan)), 1), "from 0 to 1"),
    (lambda rng: (State(0), math.inf), "finite number"),
    (lambda rng: (State(0), math.nan), "finite number"),
    (lambda rng: (State(0), None), "finite number"),
    (lambda rng: ([0], 1), "unhashable"),
    (lambda rng: (State(0, np.zeros((2, 2))), 1), "unhashable"),
    (lambda rng: State(0), "next state, cost"),
    (lambda rng: (State(0), 1 / 0), "ZeroDivisionError"),
    (lambda rng: (State(int(rng.random() < 0.5)), 1), "rng.bernoulli and rng.choice"),
    (lambda rng: (State(int(random.random() < 1e-6)), 1), "randomness from elsewhere"),
    (lambda rng: (State(int(np.random.rand() < 1e-6)), 1), "randomness from elsewhere"),  # noqa: NPY002
    (lambda rng: (State(int(OWN.random() < 1e-6)), 1), "randomness from elsewhere"),
    (lambda rng: (State(int(OLD.random() < 1e-6)), 1), "randomness from elsewhere"),
    (lambda rng: (State(0), np.random.default_rng().random()), "randomness from elsewhere"),
]


@pytest.mark.parametrize(("fault", "cause"), FAULTS)
def test_a_mistake_shows_the_state_and_action(fault, cause):
    for at, call in ((3, make), (300, lower_bound)):
        if at > 3 and "default_rng" in fault.__code__.co_names:
            continue  # Only a sample of the states is tried twice.
        with pytest.raises(ValueError, match=cause) as caught:
            call(Faulty(fault, at))
        assert str(caught.value).startswith(f"Faulty.step(State(level={at}, extra=0), action=1): ")
        assert "\n" not in str(caught.value)


@pytest.mark.parametrize(("fault", "cause"), FAULTS[:13])
def test_a_mistake_that_is_met_in_play_is_shown_too(fault, cause):
    env = make(Faulty(fault, at=50))
    env.reset(seed=0)
    for _ in range(50):
        env.step(0)
    with pytest.raises(ValueError, match=f"level=50.*action=1.*{cause}"):
        env.step(1)


@pytest.mark.parametrize(
    "system",
    [
        Growing(0, lambda age: age + 1),
        Growing(0.0, lambda energy: energy + 0.1),
        Growing(1, lambda count: 2 * count),
        Growing((), lambda queue: (*queue, 0)),
        Growing("", lambda log: log + "x"),
        Growing(frozenset(), lambda seen: seen | {len(seen)}),
    ],
)
def test_endless_growth_names_its_field_and_can_still_be_scored(system, monkeypatch):
    monkeypatch.setattr(enumeration, "MAX_FIELD_VALUES", 2_000)
    with pytest.raises(TooLargeError, match=r"field extra .* without end") as caught:
        lower_bound(system)
    assert len(str(caught.value)) < 250
    report = evaluate(lambda seen: 1, make(system), episodes=2, slots=20, warmup=0)
    assert (report.cost, report.bound) == (2, None)
    assert "field extra" in report.notes[-1]


def test_a_cost_that_overflows_as_a_field_grows_can_still_be_scored():
    env = make(Growing(0, lambda age: age + 1, math.exp))
    report = evaluate(lambda seen: 1, env, episodes=2, slots=20, warmup=0)
    assert (report.cost, report.bound) == (2, None)
    assert "extra=709" in report.notes[-1]


def test_past_the_limit_the_simple_references_are_still_compared(monkeypatch):
    monkeypatch.setattr(enumeration, "MAX_STATES", 100)
    for keywords in ({}, {"num_sensors": 2}):
        env = gym.make("EHAoI/Arrivals-v0", max_age=31, hide_buffer=True, **keywords)
        table = compare(env, episodes=2, slots=50, warmup=0)
        assert table["random"].cost > 1
        assert table["random"].bound is None
        assert all("over the limit of 100" in reason for reason in table.skipped.values())


@pytest.mark.parametrize("first", ["clear", None, Sky.CLEAR, ()])
def test_a_hidden_field_need_not_be_a_number(first):
    system = Growing(first, lambda extra: (1, 2), lambda extra: 3.0 * (extra != first))
    assert lower_bound(system) == pytest.approx(1) == lower_bound(system, "state")
    assert compare(make(system), episodes=2, slots=20, warmup=0)["planner"].cost == 1
    assert compare(make(system, num_sensors=2), episodes=2, slots=20, warmup=0)["index"].cost == 4


@pytest.mark.parametrize("later", ["clear", "1", None, (1, 2)])
def test_a_state_that_stops_being_numbers_is_hidden_or_refused(later):
    env = eh_aoi_env.parallel_env(system=Growing(0, lambda extra: later), num_sensors=1)
    env.reset(seed=0), env.step({"sensor_0": 0})
    assert env.state() in env.state_space
    with pytest.raises(ValueError, match=r"^Faulty's state State.*must hold 2 .*observe method$"):
        gym.make_vec("EHAoI/System-v0", 2, system=Faulty(lambda rng: (State(0, later), 1))).reset()


def test_what_is_no_system_is_refused():
    class Plain(System):
        start = step = Faulty.step

    @dataclass(frozen=True)
    class Unfinished(System):
        pass

    @dataclass(frozen=True)
    class Clashing(Faulty):
        budget: float = 0.2

    for given, cause in [
        (Clashing(print), "budget is an environment's keyword"),
        (None, "must be a System"),
        ("no_such_lab:Leaky", "cannot build"),
        (Plain, "frozen=True"),
        (Unfinished, "abstract"),
        (Faulty(print, at=[3]), "as tuples"),
    ]:
        with pytest.raises(ValueError, match=cause):
            make(given)


@pytest.mark.parametrize("first", [5, [4, 5]])
def test_a_field_with_no_default_can_be_set_in_a_network(first):
    assert make(Growing, first=first, grow=abs, num_sensors=2).unwrapped.scenario[1].first == 5


def test_a_copied_model_may_gain_fields_of_any_kind():
    @dataclass(frozen=True)
    class Copied(Faulty):
        leak_prob: float = 0.1
        mode: str = "fifo"
        weights: tuple = ()
        matrix: tuple = ((0.9, 0.1), (0.2, 0.8))
        snr_db: float = -3.0
        cap: int | None = None

        def __post_init__(self):
            check_fields(self)

    assert Copied(print).snr_db == -3
    with pytest.raises(ValueError, match="leak_prob"):
        Copied(print, leak_prob=2)
