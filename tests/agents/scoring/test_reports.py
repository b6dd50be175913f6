"""What reports and comparisons hold, and the forms that they take."""

import json
import math

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from eh_aoi_env import Scenario
from eh_aoi_env.agents import Report, StallWarning, compare, evaluate, reference_agent, tabulate
from eh_aoi_env.baselines import lower_bound, solve
from eh_aoi_env.baselines.table import age_thresholds
from eh_aoi_env.wrappers import Features

SINGLE, SMALL = "EHAoI/SingleSensor-v0", "EHAoI/Network-Small-v0"
UNKNOWN = "EHAoI/SingleSensor-Unknown-v0"
QUICK = {"episodes": 3, "slots": 200, "warmup": 50}
SEEDS = range(2**32, 2**32 + 3)


def patient(observation):
    return int(observation[0] == 1 and observation[2] >= 11)


def slots_by_hand(act, env, seeds=SEEDS):
    """For each counted slot: the observation before it, the one after it, and its cost."""
    rows = []
    for seed in seeds:
        before, _ = env.reset(seed=seed)
        for slot in range(QUICK["warmup"] + QUICK["slots"]):
            after, reward, *_ = env.step(act(before))
            rows += [(before, after, -reward)] * (slot >= QUICK["warmup"])
            before = after
    return [np.array(column, dtype=float) for column in zip(*rows, strict=True)]


def test_exact_ages_are_geometric_where_every_slot_sends():
    env = gym.make(SINGLE, energy_rate=1, request_prob=1, success_prob=0.2, max_age=3)
    report = evaluate(reference_agent("greedy", env), env)
    assert report.exact
    assert (report.mean_age, report.peak_age) == pytest.approx((5, 5))
    assert [report.violation(d) for d in (0, 2.5, 30)] == pytest.approx([1, 0.8**2, 0.8**30])
    assert report.violation(1e6) == 0


def test_a_policy_that_stalls_has_an_infinite_mean_age_and_valid_json():
    with pytest.warns(StallWarning):
        report = evaluate(age_thresholds(math.inf, math.inf), SINGLE)
    assert (report.mean_age, report.peak_age, report.violation(999)) == (math.inf, None, 1)
    assert Report.from_dict(json.loads(json.dumps(report.to_dict(), allow_nan=False))) == report


@pytest.mark.parametrize("name", ["wugc-cn", "maf", "a function"])
def test_each_sensors_report_is_what_its_slots_show(name):
    env = gym.make(SMALL, num_sensors=3, max_updates=1, weight=[1, 2, 3], max_age=9)
    if name == "a function":
        agent = act = lambda seen: seen[2::5] > 7
    else:
        agent = reference_agent(name, env)
        act = lambda seen: agent.predict(seen)[0]  # noqa: E731
    report = evaluate(agent, env, **QUICK)
    before, after, _ = slots_by_hand(act, env)
    requests, started, ended = before[:, 0::5], before[:, 2::5], after[:, 2::5]
    for index, own in enumerate(report.per_sensor):
        ages = ended[:, index]
        cost = (index + 1) * np.mean(requests[:, index] * np.minimum(ages, 9))
        expected = (cost, ages.mean(), started[ages == 1, index].mean(), np.mean(ages > 12))
        assert (own.cost, own.mean_age, own.peak_age, own.violation(12)) == pytest.approx(expected)
    assert sum(own.cost for own in report.per_sensor) == pytest.approx(report.cost)
    assert (report.mean_age, report.violation(12)) == pytest.approx(
        (ended.mean(), np.mean(ended > 12))
    )
    assert Report.from_dict(json.loads(json.dumps(report.to_dict()))) == report


@pytest.mark.parametrize(
    "keywords",
    [{"age_cost": "power:2"}, {"command_cost": 3}, {"update_energy": 2}, {"num_users": 2}],
)
def test_off_the_papers_model_there_is_no_theta_and_its_policies_say_so(keywords):
    result = compare(gym.make(SINGLE, **keywords), policies=["oft"])
    assert (result.theta, result["cn"].additive_gap, result["oft"].notes) == (None, None, ())
    assert "nearest scenario of the paper's model" in result["cn"].notes[0]
    assert result.to_dict()["theta"] is None
    assert "Θ" not in str(result)
    assert all(report.exact and report.gap > 0 for report in result.values())


def test_a_reference_on_another_scenario_names_its_own():
    agent = reference_agent("cn", gym.make(SINGLE, success_prob=0.4))
    assert evaluate(agent, SINGLE).notes == ("solved for Scenario(success_prob=0.4)",)


def test_under_ranges_the_bound_and_the_oracle_follow_the_scored_draws():
    result = compare(UNKNOWN, {"mine": patient}, policies=["oracle"], **QUICK)
    env, bounds, mine, best = gym.make(UNKNOWN), [], [], []
    for seed in SEEDS:
        env.reset(seed=seed)
        drawn = env.unwrapped.hidden_state("energy_rate", "success_prob")
        bounds.append(lower_bound(Scenario(**drawn)))
        mine.append(slots_by_hand(patient, env, [seed])[2].mean())
        optimum = reference_agent("ebsi-opt", gym.make(SINGLE, observation="ebsi", **drawn))
        sighted = gym.make(UNKNOWN, observation="ebsi")
        best.append(slots_by_hand(lambda o, a=optimum: a.predict(o)[0], sighted, [seed])[2].mean())

    def interval(samples):
        return 4.302653 * np.std(samples, ddof=1) / math.sqrt(3)

    report, excess = result["mine"], mine - np.mean(mine) / np.mean(bounds) * np.array(bounds)
    assert (report.bound, report.bound_ci95) == pytest.approx((np.mean(bounds), interval(bounds)))
    assert report.gap_ci95 == pytest.approx(interval(excess) / report.bound)
    assert (result["oracle"].cost, result["oracle"].privileged) == (
        pytest.approx(np.mean(best)),
        True,
    )
    assert not result["cn"].privileged


def test_the_foresight_bound_is_only_for_the_slots_that_were_played():
    class Twice(gym.Wrapper):
        def step(self, action):
            self.env.step(action)
            return self.env.step(0)

    env = gym.make(SINGLE, trace=[0, 1, 5, 2], trace_step_seconds=600, battery_capacity=3)
    plain, stretched = (evaluate(patient, each, **QUICK) for each in (env, Twice(env)))
    assert 0 < plain.bound_ci95 < plain.bound < plain.cost
    assert (stretched.bound, stretched.notes[-1][:8]) == (None, "no bound")


def test_a_comparison_as_a_frame_as_latex_and_in_a_notebook():
    name = "<b>50%_$x$"
    result = compare(SINGLE, {name: solve("oft", Scenario())}, policies=["ebsi-opt"])
    frame = result.to_frame(deadlines=[15])
    assert list(frame.index) == ["ebsi-opt", "cn", name]
    assert (frame.loc[name, "cost"], frame["exact"].all()) == (pytest.approx(4.722904), True)
    assert frame.loc["cn", "violation_15"] == result["cn"].violation(15)
    assert r"\textless{}b\textgreater{}50\%\_\$x\$ & 4.7229 & +0.1559" in result.to_latex()
    assert "<td>ebsi-opt*</td>" in result._repr_html_()
    assert "<b>" not in result._repr_html_()


def test_the_footer_names_the_problem_the_kind_of_cost_and_the_bounds():
    *_, problem, costs, bounds = str(compare(SINGLE, policies=["ebsi-opt", "oft"])).splitlines()
    assert problem.startswith("The default sensor")
    assert costs == "Costs are exact."
    assert bounds == "The lower bound is 4.4767 (4.4583 for ebsi-opt)."


def test_exact_and_simulated_rows_say_why_they_do_not_subtract():
    assert "common random numbers" in " ".join(
        str(compare(SINGLE, {"mine": patient}, **QUICK)).split()
    )


@settings(max_examples=4)
@given(st.lists(st.integers(1, 30), min_size=3, max_size=3), st.integers(0, 4))
def test_a_tabulated_rule_acts_as_the_rule_does(thresholds, pause):
    def rule(seen):
        is_pausing = seen[3] > 0 and seen[4] < pause
        return int(
            seen[0] == 1 and seen[2] >= thresholds[int(seen[1]) * (seen[3] == 0)] and not is_pausing
        )

    env = gym.make(SINGLE, battery_capacity=3, max_age=10)
    table = tabulate(rule, env)
    assert evaluate(table, env).exact
    cost = slots_by_hand(rule, env)[2].mean()
    assert evaluate(table, env, exact=False, **QUICK).cost == pytest.approx(cost)


def test_a_rule_is_tabulated_through_wrappers_and_scored_exactly():
    table = tabulate(lambda features: int(features[0] > 0), Features(gym.make(SINGLE, max_age=6)))
    assert evaluate(table, SINGLE).cost == pytest.approx(7.91465)  # Greedy's.


class Counting:
    calls = 0

    def __call__(self, seen):
        self.calls += 1
        return self.calls % 9 == 0


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (Counting(), "has a memory"),
        (lambda seen: int(seen[2] > 500), "beyond age 24"),
        (lambda seen: int(seen[2] > 3 and not 2.5 < seen[3] - seen[4] < 20), "AoFBL"),
        (lambda seen: 0.5, "0 or 1"),
    ],
)
def test_a_rule_that_no_table_holds_is_refused(rule, message):
    with pytest.raises(ValueError, match=message):
        tabulate(rule, gym.make(SINGLE, battery_capacity=2, max_age=6))
