"""However an agent is written, its score is that of the plain loop, or it is refused."""

import functools
import io
import itertools
import threading
import types

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import eh_aoi_env
from eh_aoi_env.agents import compare, evaluate
from eh_aoi_env.envs.single import SingleSensorEnv

pytestmark = pytest.mark.filterwarnings("ignore::eh_aoi_env.agents.StallWarning")

SINGLE, SEEDS, SLOTS = "EHAoI/SingleSensor-v0", range(2**32, 2**32 + 3), 120
QUICK = {"episodes": 3, "slots": SLOTS, "warmup": 0, "bound": False}
KEYWORDS = {"num_sensors": 4, "max_updates": 1}
network = functools.partial(gym.make, "EHAoI/Network-v0", **KEYWORDS)
parallel = functools.partial(eh_aoi_env.parallel_env, **KEYWORDS)


def by_hand(agents, env, per_sensor=False):
    """`agents` holds one for the environment, or one for each sensor."""
    total = 0.0
    for seed in SEEDS:
        observation, _ = env.reset(seed=seed)
        for agent in agents:
            getattr(agent, "reset", lambda: None)()
        for _ in range(SLOTS):
            rows = observation.reshape(len(agents), -1) if per_sensor else [observation]
            actions = [getattr(a, "predict", a)(row) for a, row in zip(agents, rows, strict=True)]
            action = (
                np.reshape(actions, env.action_space.shape)
                if env.action_space.shape is not None
                else actions[0]
            )
            observation, reward, *_ = env.step(action)
            total -= reward
    return pytest.approx(total / len(SEEDS) / SLOTS)


class Rule:
    """`predict` applies a function to the requests and the ages of all that it is given."""

    def __init__(self, rule):
        self.rule = rule

    def predict(self, observation):
        rows = np.reshape(observation, (-1, 5))
        return self.rule(rows[:, 0], rows[:, 2]).astype(np.int8)


class Timer:
    def __init__(self):
        self.waited = self.resets = 0

    def predict(self, observation):
        self.waited += 1
        is_due = observation[0] == 1 and self.waited >= 9
        self.waited *= not is_due
        return int(is_due)


class ResettingTimer(Timer):
    def reset(self):
        self.waited, self.resets = 0, self.resets + 1


class Averaging:
    """It takes batches, and normalises by all that it has ever been given."""

    mean = 0.0

    def predict(self, observation):
        ages = np.reshape(observation, (-1, 5))[:, 2]
        self.mean += (ages.mean() - self.mean) / 10
        return (ages > self.mean + 4).astype(np.int8)


def closure_timer():
    waited = [0]

    def act(observation):
        waited[0] = (waited[0] + 1) % 9
        return int(waited[0] == 0)

    return act


MIXING = [
    lambda: Rule(lambda asked, ages: np.arange(len(ages)) == ages.argmax()),
    lambda: Rule(lambda asked, ages: (ages > ages.mean()) | (ages > 12)),
    lambda: Rule(lambda asked, ages: (ages >= 8) & (asked > 0)),
    lambda: Rule(lambda asked, ages: (ages >= 8) & ((ages < 14) | (ages == ages.max()))),
    lambda: Rule(lambda asked, ages: (ages >= 8) & (np.cumsum(ages >= 8) <= 2)),
    Averaging,
]
FOR_ONE_SENSOR = [*MIXING, Timer, ResettingTimer, closure_timer]


@settings(max_examples=60)
@given(st.data(), st.sampled_from(["single", "central", "shared", "parallel", "team"]))
def test_evaluate_equals_the_plain_loop(data, form):
    make = data.draw(st.sampled_from(MIXING if form == "central" else FOR_ONE_SENSOR))
    batched = data.draw(st.sampled_from([None, False]))
    env = gym.make(SINGLE) if form == "single" else parallel() if form == "parallel" else network()
    agent = dict.fromkeys(parallel().possible_agents, make()) if form == "team" else make()
    report = evaluate(agent, env, shared=form == "shared" or None, batched=batched, **QUICK)
    if form in ("single", "central"):
        assert report.cost == by_hand([make()], env)
    else:
        assert report.cost == by_hand([make() for _ in range(4)], network(), per_sensor=True)


def test_batches_are_taken_where_declared_and_never_where_forbidden():
    shapes = set()

    def rule(observations):
        shapes.add(observations.shape)
        return observations[..., 2] >= 9

    expected = evaluate(rule, SINGLE, **QUICK).cost
    for agent in (rule, type("Agent", (), {"predict": staticmethod(rule)})()):
        for batched, shape in ((True, (3, 5)), (False, (5,))):
            shapes.clear()
            assert (
                evaluate(agent, "EHAoI/SingleSensor-v0", batched=batched, **QUICK).cost == expected
            )
            assert shapes == {shape}


WAITED = [0]


def global_timer(observation):
    WAITED[0] = (WAITED[0] + 1) % 9
    return int(WAITED[0] == 0)


@pytest.mark.parametrize(
    "call",
    [
        lambda: evaluate(global_timer, network(), shared=True, **QUICK),
        lambda: evaluate(lambda seen: 1, network(), **QUICK),
        lambda: evaluate(3, SINGLE),
        lambda: evaluate(global_timer, gym.make("CartPole-v1")),
        lambda: compare(gym.make("CartPole-v1")),
    ],
)
def test_a_refusal_points_to_the_recorder(call):
    with pytest.raises(ValueError, match="Recorder"):
        call()


def coroutine_timer():
    def policy():
        observation = yield
        while True:
            for _ in range(6):
                observation = yield 0
            while not observation[0]:
                observation = yield 0
            observation = yield 1

    running = policy()
    next(running)
    return running.send


def cycling_timer():
    turns = itertools.cycle([0] * 6 + [1])
    return lambda observation: next(turns)


def counting_timer():
    clock = itertools.count()
    return types.SimpleNamespace(predict=lambda observation: int(next(clock) % 7 == 0))


@pytest.mark.parametrize("make", [coroutine_timer, cycling_timer, counting_timer])
def test_one_iterator_never_serves_several_sensors(make):
    with pytest.raises(ValueError, match="a generator: pass a dict"):
        evaluate(make(), network(), shared=True, **QUICK)
    team = {name: make() for name in parallel().possible_agents}
    expected = by_hand([make() for _ in team], network(), per_sensor=True)
    assert evaluate(team, network(), **QUICK).cost == expected


def test_an_iterator_that_decides_nothing_is_no_obstacle():
    def random_agent(calls):
        rng = np.random.default_rng(0)
        return lambda seen: int(next(calls) and rng.random() < 0.1)

    report = evaluate(random_agent(itertools.count(1)), network(), shared=True, **QUICK)
    assert report.cost == by_hand([random_agent(itertools.count(1))] * 4, network(), True)


def test_a_joint_policy_on_an_adapter_over_pettingzoo():
    class Joint(gym.Env):
        def __init__(self):
            self.env = parallel()
            names = self.env.possible_agents
            self.observation_space = gym.spaces.Tuple(map(self.env.observation_space, names))
            self.action_space = gym.spaces.Tuple(map(self.env.action_space, names))

        def reset(self, seed=None, options=None):
            return tuple(self.env.reset(seed=seed)[0].values()), {}

        def step(self, actions):
            seen, rewards, *_ = self.env.step(dict(zip(self.env.agents, actions, strict=True)))
            return tuple(seen.values()), sum(rewards.values()), False, False, {}

    def oldest(observations):
        ages = [each[2] for each in observations]
        return tuple(int(at == np.argmax(ages)) for at in range(len(ages)))

    assert evaluate(oldest, Joint(), **QUICK).cost == by_hand([oldest], Joint())


def test_a_reset_is_called_through_a_partial_and_missed_with_a_note():
    agent = ResettingTimer()
    assert evaluate(functools.partial(agent.predict), SINGLE, **QUICK).notes == ()
    assert agent.resets == 3
    (note,) = evaluate(lambda seen: agent.predict(seen), SINGLE, **QUICK).notes
    assert "ResettingTimer, whose reset() is never called" in note


def test_an_agent_that_is_set_up_by_its_reset_and_takes_only_batches():
    class Alternating:
        def reset(self):
            self.is_even = False

        def predict(self, observations):
            self.is_even = not self.is_even
            return (observations[:, 2] >= 9) & self.is_even

    plain = Alternating()
    one_at_a_time = types.SimpleNamespace(
        reset=plain.reset, predict=lambda seen: plain.predict(seen[None]).astype(int)
    )
    expected = by_hand([one_at_a_time], gym.make(SINGLE))
    assert evaluate(Alternating(), SINGLE, **QUICK).cost == expected


def test_an_agent_that_expects_rewards_gets_a_note():
    class Learning:
        def predict(self, observation, reward=0, info=None):
            return int(observation[2] >= 9)

    (note,) = evaluate(Learning(), SINGLE, **QUICK).notes
    assert "never given reward or info" in note
    assert "Recorder" in note


def test_a_subclass_with_ages_of_its_own_reports_none():
    class Delayed(SingleSensorEnv):
        def step(self, action):
            observation, _, *rest = super().step(action)
            observation[2] += 3
            return observation, -float(observation[2]), *rest

    report = evaluate(lambda seen: int(seen[2] >= 12), Delayed(), **QUICK)
    assert (report.mean_age, report.peak_age, report.survival) == (None, None, ())
    assert report.cost == by_hand([lambda seen: int(seen[2] >= 12)], Delayed())


@pytest.mark.parametrize("by_template", [True, False])
def test_another_objective_is_given_its_mean(by_template):
    class Constant(gym.Wrapper):
        def step(self, action):
            observation, _, *rest = self.env.step(action)
            return observation, 2.5, *rest

    env = gym.make(SINGLE)
    env = gym.wrappers.TransformReward(env, lambda reward: 2.5) if by_template else Constant(env)
    assert "averages 2.5 a slot" in evaluate(Timer(), env, **QUICK).notes[-1]


def test_rare_costs_bring_a_note_and_enough_digits():
    env = gym.make(SINGLE, age_cost="deadline:28")
    agent = eh_aoi_env.agents.reference_agent("pbsi-opt", env)
    exact = evaluate(agent, env)
    assert 0 < float(str(exact).split()[1]) == pytest.approx(exact.cost, rel=0.01)
    report = evaluate(agent, env, exact=False, episodes=8, slots=300, warmup=100)
    assert "only 0 of 8 episodes have any cost" in report.notes[0]
    assert report.gap is None


def test_a_cost_under_the_bound_says_that_the_bound_is_for_the_long_run():
    class Hoarder:
        def predict(self, observations, state=None):
            clock = state or 0
            return (observations[:, 2] >= 3) & (clock >= 290), clock + 1

    report = evaluate(Hoarder(), SINGLE, batched=True, warmup=300, slots=40)
    assert report.cost < report.bound
    assert "for the long run" in report.notes[-1]


def test_two_threads_with_one_environment_are_right_or_refused():
    env, inside, done, results = gym.make(SINGLE), threading.Event(), threading.Event(), []

    def holding(observation):
        inside.set()
        done.wait(30)
        return int(observation[2] >= 9 and env.observation_space is not None)

    thread = threading.Thread(target=lambda: results.append(evaluate(holding, env, **QUICK)))
    thread.start()
    inside.wait(30)
    with pytest.raises(ValueError, match="another thread"):
        evaluate(holding, env, **QUICK)
    done.set()
    thread.join()
    assert results == [evaluate(holding, env, **QUICK)]
    assert type(env.unwrapped) is SingleSensorEnv


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_a_comparison_prints_on_any_stream(encoding, monkeypatch):
    result = compare(SINGLE, {"mine": Timer()}, policies=[], episodes=2, slots=20, warmup=0)
    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr("sys.stdout", stream)
    print(result, flush=True)
    assert b"4.5670" in stream.buffer.getvalue()


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


def patient_layer(torch):
    layer = torch.nn.Linear(5, 2)
    layer.weight.data = torch.tensor([[0.0] * 5, [1_000, 0, 1, 0, 0]])
    layer.bias.data = torch.tensor([1_008.5, 0])
    return layer


def patient(observation):
    return int(observation[0] == 1 and observation[2] >= 9)


@pytest.mark.parametrize("as_probabilities", [False, True])
def test_a_modules_outputs_are_sampled_on_request(torch, as_probabilities):
    layer = torch.nn.Linear(5, 2)
    layer.weight.data[:], layer.bias.data = 0, torch.tensor([0.75, 0.25]).log()
    module = torch.nn.Sequential(layer, torch.nn.Softmax(-1)) if as_probabilities else layer
    sizes = {"episodes": 64, "slots": 200, "warmup": 0, "bound": False}
    assert evaluate(module, SINGLE, **sizes).command_rate == 0
    sampled = evaluate(module, SINGLE, deterministic=False, **sizes)
    assert sampled.command_rate == pytest.approx(0.25, abs=0.012)


def test_a_module_that_normalises_over_what_it_is_given(torch):
    class Relative(torch.nn.Module):
        def forward(self, observation):
            ages = observation.reshape(-1, 5)[:, 2]
            return (ages > ages.mean()).float().reshape(*observation.shape[:-1], 4)

    rule = Rule(lambda asked, ages: ages > ages.mean())
    assert evaluate(Relative(), network(), **QUICK).cost == by_hand([rule], network())


def test_torchrls_multi_agent_module(torch):
    modules = pytest.importorskip("torchrl.modules")
    torch.manual_seed(1)
    net = modules.MultiAgentMLP(5, 2, 4, centralized=False, share_params=True, depth=1, num_cells=8)

    def on_dicts(seen):
        actions = net(torch.as_tensor(np.array(list(seen.values())))).argmax(-1)
        return dict(zip(seen, actions.tolist(), strict=True))

    central = torch.nn.Sequential(torch.nn.Unflatten(-1, (4, 5)), net, torch.nn.Flatten(-2))
    expected = by_hand(
        [lambda seen: net(torch.as_tensor(seen).reshape(4, 5)).argmax(-1).numpy()], network()
    )
    assert evaluate(on_dicts, parallel(), **QUICK).cost == expected
    assert evaluate(central, network(), **QUICK).cost == expected


@pytest.mark.parametrize("is_vector", [False, True])
def test_through_wrappers_that_give_tensors(torch, is_vector):
    pytest.importorskip("array_api_compat")
    env = gym.make_vec(SINGLE, 2) if is_vector else gym.make(SINGLE)
    env = (gym.wrappers.vector if is_vector else gym.wrappers).NumpyToTorch(env)
    for agent in (patient, patient_layer(torch)):
        assert evaluate(agent, env, **QUICK).cost == by_hand([patient], gym.make(SINGLE))


def test_torch_runs_on_one_thread(torch):
    layer, threads = patient_layer(torch), []
    layer.register_forward_hook(lambda *_: threads.append(torch.get_num_threads()))
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        report = evaluate(layer, SINGLE, **QUICK)
        assert (set(threads), torch.get_num_threads()) == ({1}, 2)
    finally:
        torch.set_num_threads(before)
    assert report.cost == by_hand([patient], gym.make(SINGLE))
