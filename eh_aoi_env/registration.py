"""The environment IDs, and how another project adds its own."""

from typing import Any

import gymnasium as gym
import pettingzoo

from eh_aoi_env import checks
from eh_aoi_env.files import plain
from eh_aoi_env.network import KEYWORDS
from eh_aoi_env.task import EPISODE_SLOTS, OWN_KEYWORDS

_SINGLE = (
    "eh_aoi_env.envs.single:SingleSensorEnv",
    "eh_aoi_env.envs.vector:SingleSensorVectorEnv",
)
_NETWORK = ("eh_aoi_env.envs.central:NetworkEnv", "eh_aoi_env.envs.vector:NetworkVectorEnv")
_SYSTEM = ("eh_aoi_env.envs.entry_points:make", "eh_aoi_env.envs.entry_points:make_vec")

# Each ID with its description and keywords. A change of behaviour needs a new version.
SINGLE_SENSORS: dict[str, tuple[str, dict[str, Any]]] = {
    "EHAoI/SingleSensor-v0": ("The paper's default sensor", {}),
    "EHAoI/SingleSensor-Noiseless-v0": ("No packet is lost", {"success_prob": 1.0}),
    "EHAoI/SingleSensor-VeryLossy-v0": ("60% of packets are lost", {"success_prob": 0.4}),
    "EHAoI/SingleSensor-Poisson-v0": (
        "Poisson harvests at rate 0.2",
        {"energy": "poisson", "energy_rate": 0.2},
    ),
    "EHAoI/SingleSensor-SparseRequests-v0": (
        "Rare requests, so that commands without one pay",
        {"energy_rate": 0.5, "request_prob": 0.2, "success_prob": 0.4},
    ),
    "EHAoI/SingleSensor-Bursty-v0": (
        "Harvests, requests and fades all come in bursts",
        {"energy": "markov", "requests": "bursty", "channel": "gilbert-elliott"},
    ),
    "EHAoI/SingleSensor-Solar-v0": (
        "Days and clouds, with the hour in the observation",
        {"energy": "solar", "time_of_day": True},
    ),
    "EHAoI/SingleSensor-Deadline-v0": (
        "A request costs 1 if the age is over 15",
        {"age_cost": "deadline:15"},
    ),
    "EHAoI/SingleSensor-Priced-v0": ("Each command costs 30", {"command_cost": 30}),
    "EHAoI/SingleSensor-Unknown-v0": (
        "Each episode has its own hidden harvest rate and channel",
        {
            "observation": "raw",
            "ranges": {"energy_rate": [0.05, 0.3, "log"], "success_prob": [0.4, 0.9]},
        },
    ),
}
NETWORKS: dict[str, tuple[str, dict[str, Any]]] = {
    "EHAoI/Network-v0": ("100 sensors, 12 commands a slot, the paper's three channels", {}),
    "EHAoI/Network-LowEnergy-v0": ("The paper's setting (a): rate 0.12", {"energy_rate": 0.12}),
    "EHAoI/Network-HighEnergy-v0": ("The paper's setting (b): rate 0.24", {"energy_rate": 0.24}),
    "EHAoI/Network-MixedEnergy-v0": (
        "The paper's setting (c): rates 0.12, 0.18, 0.24 and 0.3",
        {"energy_rate": [0.12, 0.18, 0.24, 0.3] * 25},
    ),
    "EHAoI/Network-Small-v0": (
        "10 sensors, 1 command a slot: quick to train on",
        {"num_sensors": 10, "max_updates": 1},
    ),
    "EHAoI/Network-Classic-v0": (
        "3 sensors that always have energy and a request, 1 command a slot",
        {
            "num_sensors": 3,
            "max_updates": 1,
            "energy_rate": 1.0,
            "request_prob": 1.0,
            "battery_capacity": 1,
            "success_prob": [0.9, 0.6, 0.3],
        },
    ),
}
SYSTEMS: dict[str, tuple[str, dict[str, Any]]] = {
    "EHAoI/System-v0": ("A model of your own, given as system=", {"system": None}),
    **{
        f"EHAoI/{name}-v0": (text, {"system": f"eh_aoi_env.systems.{module}:{name}"})
        for name, module, text in (
            ("PartialBattery", "partial_battery", "The paper's sensor, as a system to copy"),
            ("Arrivals", "arrivals", "Random packet arrivals, and a buffer"),
            ("Harq", "harq", "Wait, send or resend, with hybrid ARQ"),
            ("IncorrectAge", "incorrect_age", "The age of incorrect information"),
            ("VersionAge", "version_age", "The count of missed versions"),
            ("SampleAndSend", "sample_and_send", "Sampling and sending take energy separately"),
            ("ChannelProbe", "channel_probe", "The channel is seen before acting"),
            ("PowerLevels", "power_levels", "Several powers to send at"),
            ("BackupEnergy", "backup_energy", "An empty battery can send, at a price"),
        )
    },
}
LEARNABLE: dict[str, tuple[str, dict[str, Any]]] = {
    "EHAoI/SingleSensor-Learnable-v0": ("The default sensor, through `learnable`", {}),
    "EHAoI/Network-Small-Learnable-v0": (
        "The small network, through `learnable`",
        NETWORKS["EHAoI/Network-Small-v0"][1],
    ),
}


def register(
    id: str, *, network: bool = False, max_episode_steps: int = EPISODE_SLOTS, **keywords: object
) -> None:
    """Register a scenario or a system under your own ID, with its native vector form.

    A network is also registered with PettingZoo, in the versions that have a registry. Repeating a
    registration does nothing.

    Args:
        id: Such as "MyLab/Leaky-v0".
        network: Whether it is a network. Giving `num_sensors` or `max_updates` implies that.
        max_episode_steps: The slots after which episodes are truncated.
        keywords: The environment's. With `system="my_lab:Leaky"`, that system's fields too.
    """
    if "entry_point" in keywords:
        raise ValueError("this registers keywords: for a class of your own, use gymnasium.register")
    network = network or "num_sensors" in keywords or "max_updates" in keywords
    entry_point, vector_entry_point = _NETWORK if network else _SINGLE
    if "system" in keywords:  # Its module may be the one that is being imported.
        network = network or checks.is_sequence(keywords["system"])
        entry_point, vector_entry_point = _SYSTEM
    else:
        checks.keywords(keywords, (*KEYWORDS, *OWN_KEYWORDS, "render_mode"))
    keywords = plain(keywords)
    known = gym.registry.get(id)
    wanted = (entry_point, max_episode_steps, repr(keywords))
    if known and (known.entry_point, known.max_episode_steps, repr(known.kwargs)) == wanted:
        return
    gym.register(
        id,
        entry_point=entry_point,
        vector_entry_point=vector_entry_point,
        max_episode_steps=max_episode_steps,
        kwargs=keywords,
    )
    if network and hasattr(pettingzoo, "register"):
        for form, factory in (("parallel", "parallel_env"), ("aec", "env")):
            pettingzoo.register(
                form, id, f"eh_aoi_env:{factory}", max_cycles=max_episode_steps, kwargs=keywords
            )


def register_builtin() -> None:
    """Register every ID above."""
    for catalog in (SINGLE_SENSORS, NETWORKS, SYSTEMS):
        for env_id, (_, keywords) in catalog.items():
            register(env_id, network=catalog is NETWORKS, **keywords)
    for env_id, (_, keywords) in LEARNABLE.items():
        if env_id not in gym.registry:
            gym.register(
                env_id,
                entry_point="eh_aoi_env.learnable:make",
                vector_entry_point="eh_aoi_env.learnable:make_vec",
                max_episode_steps=2_000 if keywords else 500,
                kwargs=keywords,
            )
