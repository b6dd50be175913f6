"""A score is what stepping the same set-up by hand gives, or else it is refused."""

import copy
import functools
import threading

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from hypothesis import given, settings
from hypothesis import strategies as st
from pettingzoo.utils import BaseParallelWrapper

import eh_aoi_env
from eh_aoi_env.agents import ReferenceAgent, compare, evaluate, reference_agent
from eh_aoi_env.agents.scoring.compat.adapting import adapt
from eh_aoi_env.agents.scoring.compat.layers import take_apart
from eh_aoi_env.baselines import lower_bound
from eh_aoi_env.envs.single import SingleSensorEnv
from eh_aoi_env.envs.vector import SingleSensorVectorEnv
from eh_aoi_env.wrappers import EnergyPrice, Features, learnable

pytestmark = pytest.mark.filterwarnings("ignore::eh_aoi_env.agents.StallWarning")

SINGLE, FIRST_SEED = "EHAoI/SingleSensor-v0", 2**32
EPISODES, WARMUP, SLOTS = 3, 20, 100
QUICK = {"episodes": EPISODES, "warmup": WARMUP, "slots": SLOTS}
make = functools.partial(gym.make, f"eh_aoi_env:{SINGLE}")  # A spawned process must import it.


def patient(observation):
    return int(observation[0] == 1 and observation[2] >= 6)


def by_hand(agent, env):
    """The innermost environment's cost per slot, and its mean age, from a plain loop."""
    core, slots, costs, ages = env.unwrapped, [], [], []
    inner_step, inner_reset = core.step, core.reset

    def step(action):
        result = inner_step(action)
        core.shown = result[0].copy()
        slots.append((-result[1], result[0][2]))
        return result

    def reset(seed=None, options=None):
        result = inner_reset(seed=seed)
        core.shown = result[0].copy()
        return result

    core.step, core.reset = step, reset
    for seed in range(FIRST_SEED, FIRST_SEED + EPISODES):
        observation, state = env.reset(seed=seed)[0], None
        getattr(agent, "reset", lambda: None)()
        for number in range(WARMUP + SLOTS):
            if number == WARMUP:
                slots.clear()
            if isinstance(agent, ReferenceAgent):
                action = agent.predict(core.shown)[0]
            elif hasattr(agent, "predict"):
                action, state = agent.predict(observation, state)
            else:
                action = agent(observation)
            observation, _, terminated, *_ = env.step(int(action))
            if terminated:
                observation = env.reset()[0]
        costs.append(np.mean([cost for cost, _ in slots]))
        ages += [age for _, age in slots]
    return np.mean(costs), np.mean(ages, dtype=float)


class Pricey(SingleSensorEnv):
    def step(self, action):
        observation, reward, *rest = super().step(action)
        return observation, reward - 50.0 * action, *rest


class Fragile(SingleSensorEnv):
    def step(self, action):
        observation, reward, _, truncated, info = super().step(action)
        return observation, reward, observation[2] > 14, truncated, info


def with_replaced_step():
    env = SingleSensorEnv()
    step = env.step
    env.step = lambda action: step(0)
    return env


class TimeLimit(gym.ActionWrapper):
    """A user's own class that happens to have a library's name."""

    def action(self, action):
        return 1 - action


class Twice(gym.Wrapper):
    def step(self, action):
        self.env.step(action)
        return self.env.step(0)


class Moody(gym.Wrapper):
    """Its own generator decides, afresh for each episode, how many commands it swallows."""

    def __init__(self, env):
        super().__init__(env)
        self.rng = np.random.default_rng(5)

    def reset(self, **keywords):
        self.swallowed = self.rng.integers(30)
        return self.env.reset(**keywords)

    def step(self, action):
        self.swallowed -= action
        return self.env.step(action * (self.swallowed < 0))


class Delayed(gym.Wrapper):
    def reset(self, **keywords):
        self.last = 0
        return self.env.reset(**keywords)

    def step(self, action):
        action, self.last = self.last, action
        return self.env.step(action)


class Guarded(gym.ActionWrapper):
    """It holds the environment in an attribute, and reads the true battery."""

    def __init__(self, env):
        super().__init__(env)
        self.core = env.unwrapped

    def action(self, action):
        return action * (self.core.hidden_state()["battery"] > 2)


def hiding_requests(battery, observation):
    return np.float32([observation[0] * (battery()["battery"] > 1), *observation[1:]])


def through_closure(env):
    return wrappers.TransformObservation(
        env, lambda seen: hiding_requests(env.unwrapped.hidden_state, seen), None
    )


def through_partial(env):
    function = functools.partial(hiding_requests, env.unwrapped.hidden_state)
    return wrappers.TransformObservation(env, function, None)


def with_state_in_a_closure(env):
    actions = []

    def every_other(action):
        actions.append(action)
        return action * (sum(actions) % 2)

    return wrappers.TransformAction(env, every_other, None)


def with_a_lock(env):
    env = Delayed(env)
    env.lock = threading.Lock()
    return env


class Rationed:
    left = 0

    def reset(self):
        self.left = 8

    def __call__(self, observation):
        action = patient(observation) if self.left else int(observation[2] > 20)
        self.left = max(self.left - action, 0)
        return action


class Batched:
    def predict(self, observation, state=None):
        return (observation[..., 0] == 1) & (observation[..., 2] >= 6), None


class Recurrent:
    def predict(self, observation, state=None):
        clock = np.zeros(observation.shape[:-1]) if state is None else state + 1
        return clock % 7 == 0, clock


class Thrifty(Batched):
    """It takes a batch, but has a single memory, outside `state`."""

    def __init__(self):
        self.spent = 0

    def predict(self, observation, state=None):
        actions = super().predict(observation)[0] & (self.spent % 5 < 4 or observation[..., 2] > 9)
        self.spent += int(actions.sum())
        return actions, None


class Cycling:
    def __init__(self):
        self.turns = iter([1, 0, 0, 0, 0, 0, 0] * 1000)

    def predict(self, observation, state=None):
        return np.full(observation.shape[:-1], next(self.turns)), None


def counting(env):
    calls = 0

    def act(observation):
        nonlocal calls
        calls += 1
        return calls % 7 == 0

    return act


class Spy(Batched):
    def __init__(self, env):
        self.env = env

    def predict(self, observation, state=None):
        is_charged = self.env.unwrapped.hidden_state()["battery"] > 3
        return super().predict(observation)[0] & is_charged, None


CORES = [make, functools.partial(make, max_episode_steps=30), Pricey, Fragile, with_replaced_step]
WRAPPERS = [
    *(TimeLimit, Twice, Moody, Delayed, Guarded, EnergyPrice),
    *(through_closure, through_partial, with_state_in_a_closure, with_a_lock),
    lambda env: wrappers.StickyAction(env, 0.5),
    lambda env: wrappers.TransformReward(env, abs),
    lambda env: wrappers.DelayObservation(env, 2),
]
AGENTS = [
    *(lambda env, kind=kind: kind() for kind in (Rationed, Batched, Recurrent, Thrifty, Cycling)),
    *(counting, Spy),
    lambda env: patient,
    lambda env: reference_agent("cn", SINGLE),
]


def built(core, layers, agent):
    env = functools.reduce(lambda inner, layer: layer(inner), layers, core())
    return agent(env), env


@settings(max_examples=250)
@given(
    st.sampled_from(CORES), st.lists(st.sampled_from(WRAPPERS), max_size=3), st.sampled_from(AGENTS)
)
def test_evaluate_equals_stepping_by_hand(core, layers, agent):
    scored, env = built(core, layers, agent)
    report = evaluate(scored, env, exact=False, **QUICK)
    expected = by_hand(*built(core, layers, agent))
    assert (report.cost, report.mean_age) == pytest.approx(expected, rel=1e-12)
    # A method that was bound beforehand is seen only as private reads, which prove nothing.
    assert (report.bound is None) == (core in CORES[2:] or through_partial in layers)
    with pytest.raises(gym.error.ResetNeeded):  # It is as it was handed over.
        env.unwrapped.hidden_state()


@pytest.mark.parametrize(
    ("env", "cost"),
    [(Pricey, 12.04), (lambda: TimeLimit(wrappers.TransformAction(make(), abs, None)), None)],
)
def test_references_act_in_the_users_environment_too(env, cost):
    result = compare(env(), policies=["oft", "ebsi-opt"], **QUICK)
    assert result["cn"].cost == pytest.approx(by_hand(reference_agent("cn", SINGLE), env())[0])
    assert not any(report.exact for report in result.values())
    if cost:
        assert (result.theta, result["cn"].bound, result["cn"].additive_gap) == (None, None, None)
        assert "Pricey does not give" in result.skipped["ebsi-opt"]
    else:
        sighted = TimeLimit(make(observation="ebsi"))
        expected = by_hand(reference_agent("ebsi-opt", sighted.unwrapped), sighted)[0]
        assert result["ebsi-opt"].cost == pytest.approx(expected)


def test_cn_under_sticky_actions():
    env = wrappers.StickyAction(make(), 0.5)
    report = evaluate(reference_agent("cn", SINGLE), env, episodes=32, slots=1_000)
    assert abs(report.cost - 6.66) < report.ci95 < 0.5
    assert report.bound == pytest.approx(4.476744)


def test_a_reference_bypasses_other_spaces_with_a_note_and_stays_exact():
    env = wrappers.TransformAction(Features(make()), lambda a: a // 2, gym.spaces.Discrete(4))
    report = evaluate(reference_agent("cn", SINGLE), env)
    assert (report.exact, report.notes) == (True, ("bypasses TransformAction, Features",))


def test_a_reference_with_a_changed_predict_takes_no_shortcut():
    class Lazy(ReferenceAgent):
        def predict(self, observation, *arguments, **keywords):
            return 0 * super().predict(observation)[0], None

    cn = reference_agent("cn", SINGLE)
    patched = copy.copy(cn)
    patched.predict = lambda observation: (np.zeros(len(observation)), None)
    for agent in (Lazy("cn", cn.policy, cn.task), patched):
        report = evaluate(agent, SINGLE, **QUICK)
        assert (report.exact, report.command_rate) == (False, 0)


def test_a_method_that_is_replaced_on_the_class_takes_no_shortcut(monkeypatch):
    step = SingleSensorEnv.step
    monkeypatch.setattr(SingleSensorEnv, "step", lambda self, action: step(self, 0))
    report = evaluate(reference_agent("greedy", eh_aoi_env.Scenario()), make(), **QUICK)
    assert (report.exact, report.command_rate, report.bound) == (False, 0, None)


class Recharging(gym.Wrapper):
    def step(self, action):
        self.unwrapped._last = (9, *self.unwrapped._last[1:])  # The battery comes first.
        return self.env.step(action)


class Restarting(gym.Wrapper):
    def step(self, action):
        if action:
            self.env.reset()
        return self.env.step(action)


class Foreseeing(gym.Wrapper):
    def step(self, action):
        return self.env.step(action * copy.deepcopy(self.unwrapped).step(1)[4]["delivered"])


class Rebuilding(gym.Wrapper):
    def reset(self, **keywords):
        self.env = make(energy_rate=0.9)
        return self.env.reset(**keywords)


class RechargingQuietly(gym.ObservationWrapper):
    def observation(self, observation):
        self.unwrapped._last = (9, *self.unwrapped._last[1:])  # The battery comes first.
        return observation


@pytest.mark.parametrize(
    "wrapper", [Recharging, Restarting, Foreseeing, Rebuilding, RechargingQuietly]
)
def test_there_is_no_bound_where_a_wrapper_changes_the_problem(wrapper):
    report = evaluate(patient, wrapper(make()), episodes=2, slots=40, warmup=0)
    assert (report.bound, report.gap, report.additive_gap) == (None, None, None)
    assert any(note.startswith("no bound") for note in report.notes)


class RewardInView(gym.Wrapper):
    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        return np.float32([*observation[:4], reward]), reward, *rest


@pytest.mark.parametrize(
    ("layers", "agent", "is_privileged"),
    [
        ([Guarded], Batched, True),
        ([through_closure], Batched, True),
        ([], Spy, True),
        ([EnergyPrice, RewardInView], Batched, True),  # The shaped reward gives the battery away.
        ([RewardInView, EnergyPrice], Batched, False),
        ([Twice, Delayed], Batched, False),
    ],
)
def test_reading_hidden_state_lowers_the_bound(layers, agent, is_privileged):
    report = evaluate(*built(make, layers, agent if agent is Spy else lambda env: agent()), **QUICK)
    assert report.privileged == is_privileged
    assert report.bound == pytest.approx(
        lower_bound(eh_aoi_env.Scenario(), "ebsi" if is_privileged else "pbsi")
    )


def test_the_original_is_stepped_only_if_need_be_and_is_put_back(same):
    env = make()
    env.reset(seed=1)
    twin, holder = copy.deepcopy(env), Batched()
    holder.env = env
    assert evaluate(holder, env, bound=False, **QUICK).notes == ()
    assert "your own environment was stepped" in evaluate(Spy(env), env, **QUICK).notes[0]
    for action in [1, 0, 0] * 20:
        same(env.step(action), twin.step(action))


def test_state_that_the_agent_shares_with_a_wrapper_is_live():
    def agent(env):
        recent = env.recent
        return lambda observation: patient(observation) and not any(recent[-12:])

    class Logging(gym.ActionWrapper):
        def __init__(self, env):
            super().__init__(env)
            self.recent = []

        def action(self, action):
            self.recent.append(action)
            return action

    expected = by_hand(*built(make, [Logging], agent))[0]
    assert evaluate(*built(make, [Logging], agent), **QUICK).cost == pytest.approx(expected)


def test_an_environment_that_holds_ours_and_drops_the_seed():
    class Mine(gym.Env):
        def __init__(self):
            self.world = make()
            self.observation_space, self.action_space = (
                self.world.observation_space,
                gym.spaces.Discrete(2),
            )

        def reset(self, seed=None, options=None):
            return self.world.reset()

        def step(self, action):
            observation, reward, *rest = self.world.step(action)
            return observation, reward / 10, *rest

    report = evaluate(patient, Mine(), **QUICK)
    assert report.cost == evaluate(patient, SINGLE, **QUICK).cost
    assert "reward shaping of Mine" in report.notes[0]


def test_importing_rl_zoo_changes_no_score_and_keeps_the_native_batches(monkeypatch):
    def made():
        limited = functools.partial(make, max_episode_steps=9)
        return [learnable(make()), gym.vector.SyncVectorEnv([lambda: Delayed(limited())] * 2)]

    earlier = made()
    expected = [evaluate(Batched(), env, **QUICK) for env in earlier]
    zoos = type("PatchedTimeLimit", (wrappers.TimeLimit,), {"__module__": "rl_zoo3.gym_patches"})
    for module in (wrappers, wrappers.common):
        monkeypatch.setattr(module, "TimeLimit", zoos)
    for envs in (earlier, made()):
        assert [evaluate(Batched(), env, **QUICK) for env in envs] == expected
        assert adapt(Batched(), take_apart(envs[0])).tops == []


def test_a_users_wrapper_is_not_blamed_alone_for_what_learnable_does():
    report = evaluate(Batched(), Delayed(learnable(make())), **QUICK)
    assert "reward shaping of Delayed or Learnable, whose" in report.notes[0]


def test_a_fixed_seed_is_reported():
    class Stuck(gym.Wrapper):
        def reset(self, **keywords):
            return self.env.reset(seed=7)

    assert "not on the scored sample paths" in evaluate(patient, Stuck(make()), **QUICK).notes[0]


@pytest.mark.parametrize("layers", [[], [Delayed], [Features], [Delayed, Features]])
def test_wrappers_that_forget_at_reset_keep_the_batches(layers):
    class Logged(Batched):
        sizes = ()

        def predict(self, observation, state=None):
            self.sizes += (len(observation),)
            return super().predict(observation)

    agent, env = built(make, layers, lambda env: Logged())
    evaluate(agent, env, **QUICK)
    assert agent.sizes == (EPISODES,) * (WARMUP + SLOTS)  # No probe has left its mark either.


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_members_that_differ_are_refused_by_name(mode):
    form = gym.vector.SyncVectorEnv if mode == "sync" else gym.vector.AsyncVectorEnv
    envs = form([functools.partial(make, success_prob=each) for each in (1, 0.2)])
    with pytest.raises(ValueError, match=r"success_prob \(1.0 and 0.2\)"):
        evaluate(patient, envs)
    envs.close()


@pytest.mark.parametrize("agent", [patient, Batched()])
def test_members_with_other_wrappers_all_count(agent):
    envs = gym.vector.AsyncVectorEnv(
        [make, lambda: wrappers.TransformAction(make(), lambda a: 0, None)]
    )
    report = evaluate(agent, envs, episodes=3, slots=SLOTS, warmup=60)
    first, _, third, _ = (
        evaluate(patient, Seeded(make(), n), episodes=2, slots=SLOTS, warmup=60) for n in range(4)
    )
    assert report.episodes == 4
    assert report.command_rate == pytest.approx((first.command_rate + third.command_rate) / 4)
    assert envs.reset(seed=0)[0].shape == (2, 5)  # Its workers live on.
    envs.close()


class Seeded(gym.Wrapper):
    """Every episode is the scored one of this number."""

    def __init__(self, env, number):
        super().__init__(env)
        self.number = number

    def reset(self, **keywords):
        return self.env.reset(seed=FIRST_SEED + self.number)


def test_vector_wrappers_and_subclasses():
    class Flipped(gym.vector.VectorActionWrapper):
        def actions(self, actions):
            return 1 - actions

    class PriceyVector(SingleSensorVectorEnv):
        def step(self, actions):
            observations, rewards, *rest = super().step(actions)
            return observations, rewards - 50.0 * actions, *rest

    flipped, pricey = by_hand(Batched(), TimeLimit(make())), by_hand(Batched(), Pricey())
    for envs, expected in [
        (Flipped(gym.make_vec(SINGLE, 2, max_episode_steps=9)), flipped),
        (Flipped(gym.make_vec(SINGLE, 5, "sync", max_episode_steps=9)), flipped),
        (PriceyVector(2, max_episode_steps=9), pricey),
    ]:
        for agent in (patient, Batched()):
            report = evaluate(agent, envs, **QUICK)
            assert (report.cost, report.mean_age) == pytest.approx(expected)
    with pytest.raises(ValueError, match="plays 2 at once"):
        evaluate(Rationed(), Flipped(gym.make_vec(SINGLE, 2)), **QUICK)


@pytest.mark.parametrize("reward", ["own", "team"])
def test_pettingzoo_wrappers_and_subclasses(reward):
    class FirstOnly(BaseParallelWrapper):
        def step(self, actions):
            return self.env.step({name: a * (name == "sensor_0") for name, a in actions.items()})

    class Same(type(eh_aoi_env.parallel_env(num_sensors=1))):
        pass

    keywords = {"num_sensors": 3, "max_updates": 1, "reward": reward, "max_cycles": 9}
    env = eh_aoi_env.parallel_env(**keywords)
    team = {"sensor_0": patient, "sensor_1": lambda seen: 0, "sensor_2": lambda seen: 0}
    assert evaluate(patient, FirstOnly(env), **QUICK) == evaluate(team, env, **QUICK)
    built_in, subclassed = (evaluate(patient, each, **QUICK) for each in (env, Same(**keywords)))
    assert (subclassed.cost, subclassed.bound) == (pytest.approx(built_in.cost), None)
    assert (
        evaluate(reference_agent("maf", env), FirstOnly(env), **QUICK).per_sensor[1].command_rate
        == 0
    )


@pytest.mark.parametrize("normalize", [False, True])
def test_time_stays_within_the_range_that_the_agent_has_met(normalize):
    env = wrappers.TimeAwareObservation(make(max_episode_steps=25), normalize_time=normalize)
    report = evaluate(
        lambda seen: patient(seen) * (seen[5] <= (1 if normalize else 25)), env, **QUICK
    )
    assert report.cost == evaluate(patient, SINGLE, **QUICK).cost


def test_a_users_own_clock_is_refused_past_its_limit():
    class Clock(gym.Wrapper):
        observation_space = gym.spaces.Box(0, np.float32([1, 15, 1e12, 1e12, 1e12, 25]))

        def reset(self, **keywords):
            self.time = 0
            observation, info = self.env.reset(**keywords)
            return np.float32([*observation, 0]), info

        def step(self, action):
            self.time += 1
            observation, *rest = self.env.step(action)
            return np.float32([*observation, self.time]), *rest

    env = Clock(make(max_episode_steps=25))
    with pytest.raises(ValueError, match="time limit of 25 steps"):
        evaluate(patient, env, episodes=2, slots=100, warmup=0)
    assert evaluate(patient, env, episodes=2, slots=25, warmup=0).cost > 0


def test_statistics_that_were_never_gathered_bring_a_warning():
    with pytest.warns(UserWarning, match="NormalizeObservation has never been stepped"):
        evaluate(patient, wrappers.NormalizeObservation(make()), **QUICK)


def test_features_say_when_they_read_the_true_rates():
    env = make(energy_rate=0.4)
    assert "true rates" in evaluate(lambda seen: 1, Features(env), **QUICK).notes[0]
    assert evaluate(lambda seen: 1, Features(env, scales={}), **QUICK).notes == ()


def test_an_agent_that_fails_only_at_ages_that_it_never_meets_keeps_its_score():
    commands = np.arange(200) >= 6
    report = evaluate(
        lambda seen: commands[int(seen[2])] and seen[0] == 1, SINGLE, bound=False, **QUICK
    )
    assert report.cost == evaluate(patient, SINGLE, **QUICK).cost
    assert report.notes == ("not checked for stalls: at ages from 480 it raises IndexError",)
