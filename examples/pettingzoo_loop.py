"""Ten sensors bid for two places a slot, each from its own observation."""

import eh_aoi_env
from eh_aoi_env.agents import compare


def bid(observation):
    """Bid the age, on a request, once the reading is older than the battery can afford."""
    request, inferred_battery, age, _, _ = observation
    return min(age / 48, 1.0) if request and age >= 13 - inferred_battery / 3 else 0.0


env = eh_aoi_env.parallel_env(num_sensors=10, max_updates=2, action="priority", max_cycles=2_000)
observations, infos = env.reset(seed=0)
cost = dropped = 0
while env.agents:
    actions = {agent: bid(observations[agent]) for agent in env.agents}
    observations, rewards, terminations, truncations, infos = env.step(actions)
    cost -= sum(rewards.values())
    dropped += sum(info["dropped"] for info in infos.values())
print(f"One episode: {cost / 2_000:.1f} per slot, with {dropped} bids dropped.\n")

print(compare(env, {"my-bids": bid}, episodes=8, slots=2_000))
