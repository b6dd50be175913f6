"""A policy with memory: it keeps each sensor's posterior, and ranks what commands would gain."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env import moved
from eh_aoi_env.arrays import Flags, Floats, Ints
from eh_aoi_env.baselines.solvers.stopping import TerminalValues, gains
from eh_aoi_env.baselines.state_dict import StateDict
from eh_aoi_env.baselines.table import Columns
from eh_aoi_env.engine.belief import Beliefs
from eh_aoi_env.network import Network
from eh_aoi_env.pomdp.candidates import Hypotheses
from eh_aoi_env.scenario import MAX_CAPACITY, Scenario

Memory = tuple[Floats, Floats]  # The posteriors of the hidden states and of the request modes.
TracePart = tuple[str, float, float]  # A trace's fingerprint, and two fractions of it.


@dataclass(frozen=True, eq=False)
class Planner:
    """Commands the sensors with the highest positive gains, up to the limit.

    Attributes:
        hypotheses, tables: The filter's model and the terminal values, for each kind of sensor.
        channel_modes: 0, unless the policy reads the hidden state in place of a posterior. Then it
            is the number of the channel's modes.
        fitted_on: The parts of traces from which the models were fitted.
    """

    hypotheses: tuple[Hypotheses, ...]
    tables: tuple[TerminalValues, ...]
    kind_of: Ints
    max_updates: int
    channel_modes: int = 0
    fitted_on: tuple[TracePart, ...] = ()
    _filters: dict[int, Beliefs] = field(default_factory=dict, init=False, repr=False)

    __setstate__ = moved.renamed(endings="tables")

    @property
    def observation(self) -> str:
        """The least that the policy must see."""
        return "state" if self.channel_modes else "pbsi"

    @property
    def needs_clock(self) -> bool:
        """Whether the policy reads the hour."""
        return any(each.phases > 1 for each in self.tables)

    def commands(self, seen: Columns, memory: Memory | None, starts: Flags) -> tuple[Flags, Memory]:
        """The commands and the next memory, given columns shaped (networks, sensors).

        `starts` flags the networks whose episode has just begun. `memory` is left as it was.
        """
        copies, size = seen["age"].shape
        if copies not in self._filters:
            self._filters.clear()
            self._filters[copies] = Beliefs(self.hypotheses, np.tile(self.kind_of, copies))
        beliefs, flat = self._filters[copies], {name: np.ravel(seen[name]) for name in seen}
        modes = max(len(each.request_start) for each in self.tables)
        posterior, requests = np.zeros(beliefs.shape), np.zeros((copies * size, modes))
        counts, ages = np.clip([flat["request"], flat["age"]], 0, 2**40).astype(np.int64)
        if self.channel_modes:
            self._observe_state(flat, beliefs, posterior, requests)
        else:
            if not starts.all():
                shapes = [posterior.shape, requests.shape]
                if memory is None or [np.shape(each) for each in memory] != shapes:
                    raise ValueError("state must be what predict returned for this batch")
                posterior[:], requests[:] = memory
            columns = ("request", "reported" if "reported" in flat else "inferred", "age")
            rows = np.column_stack([flat[name] for name in (*columns, "age", "since_failure")])
            events = starts.repeat(size).astype(np.int8)
            beliefs.follow(posterior, rows.astype(np.float32), events, flat.get("hour"))
            self._count_requests(requests, counts, events)

        scores, phases = np.empty(copies * size), beliefs.phases(flat.get("hour"))
        edges = np.searchsorted(beliefs.kind, np.arange(len(self.tables) + 1))
        for tables, tiles in zip(self.tables, map(slice, edges, edges[1:]), strict=True):
            rows, own = beliefs.rows[tiles], posterior[tiles]
            gains(tables, rows, own, requests, counts, ages, phases, scores)
        scores = scores.reshape(copies, size)
        commands = scores > 0
        if self.max_updates < size:
            losers = np.argsort(-scores, axis=1, kind="stable")[:, self.max_updates :]
            np.put_along_axis(commands, losers, False, axis=1)
        return commands, (posterior, requests)

    def _count_requests(self, requests: Floats, counts: Ints, events: NDArray[np.int8]) -> None:
        """Bring the posterior of each request mode up to this slot's count."""
        if requests.shape[1] == 1:
            requests[:] = 1.0
            return
        kind_of = np.resize(self.kind_of, len(requests))
        for kind, each in enumerate(self.tables):
            rows, (modes, most) = np.flatnonzero(kind_of == kind), each.request_pmf.shape
            prior = requests[rows, :modes] @ each.request_transitions
            prior[events[rows] > 0] = each.request_start
            joint = prior * each.request_pmf.T[np.minimum(counts[rows], most - 1)] + 1e-60
            requests[rows, :modes] = joint / joint.sum(axis=1, keepdims=True)

    def _observe_state(
        self, flat: Columns, beliefs: Beliefs, posterior: Floats, requests: Floats
    ) -> None:
        """Make both posteriors certain of what `observation="state"` shows."""
        model = self.hypotheses[0]
        sizes = (len(model.start) // self.channel_modes, self.channel_modes, model.capacity + 1)
        shown = [flat[name] for name in ("energy_mode", "channel_mode", "battery")]
        indices = tuple(np.array([*shown, flat["fraction"] * model.grain]).astype(np.intp))
        states = np.ravel_multi_index(indices, (*sizes, model.grain), mode="clip")
        np.put_along_axis(posterior, states[beliefs.rows][:, None], 1.0, axis=1)
        modes = np.clip(flat["request_mode"], 0, requests.shape[1] - 1).astype(np.intp)
        requests[np.arange(len(requests)), modes] = 1.0

    def state_dict(self) -> dict[str, Any]:
        """What a file stores."""
        stored: dict[str, Any] = {"kinds": len(self.tables), "kind_of": self.kind_of}
        stored |= {"channel_modes": self.channel_modes, "fitted_on": self.fitted_on}
        for kind, pair in enumerate(zip(self.hypotheses, self.tables, strict=True)):
            for each in pair:
                stored |= {f"{name}_{kind}": value for name, value in each._asdict().items()}
        return stored

    @classmethod
    def from_state_dict(cls, stored: StateDict, scenario: Scenario | Network) -> Self:
        """The planner that a file stored."""
        network = Network.of(scenario)
        kinds = stored.whole("kinds", 1, len(network))
        kind_of = stored.indices("kind_of", len(network), below=kinds)
        if len(np.unique(kind_of)) != kinds:
            raise ValueError("its arrays do not fit together: a kind has no sensor")
        hypotheses, tables = zip(*(_read_kind(stored, kind) for kind in range(kinds)), strict=True)
        channel_modes = stored.whole("channel_modes", 0, len(hypotheses[0].start) * (kinds == 1))
        spans = tuple(
            (str(name), float(low), float(high)) for name, low, high in stored["fitted_on"]
        )
        return cls(hypotheses, tables, kind_of, network.max_updates, channel_modes, spans)


def _read_kind(stored: StateDict, kind: int) -> tuple[Hypotheses, TerminalValues]:
    stored = StateDict({key.removesuffix(f"_{kind}"): value for key, value in stored.items()})
    capacity, grain = stored.whole("capacity", 1, MAX_CAPACITY), stored.whole("grain", 1, 1_000)
    harvest, stale = stored.floats("harvest", None, None, None), stored.floats("stale", None)
    pmf_key = "request_law" if "request_law" in stored else "request_pmf"  # As released, or now.
    pmf = stored.floats(pmf_key, None, None)
    (phases, modes, _), cells = harvest.shape, (capacity + 1) * grain
    arrives = stored.floats("arrives", None, modes * cells, None).astype(np.float32)
    width = (arrives.shape[2] + 1) * len(pmf)
    values = stored.floats("values", len(arrives), len(stale), modes * cells, width)
    hypotheses = Hypotheses(
        capacity=capacity,
        update_energy=stored.whole("update_energy", 1, capacity),
        grain=grain,
        start=stored.floats("start", modes),
        transitions=stored.floats("transitions", modes, modes),
        success=stored.floats("success", modes),
        lowest=stored.indices("lowest", phases, modes, below=cells + 1),
        harvest=harvest,
        evidence=stored.floats("evidence", modes, None),
        summary=np.zeros((modes, 0)),
    )
    return hypotheses, TerminalValues(
        values=values.astype(np.float32),
        arrives=arrives,
        request_start=stored.floats("request_start", len(pmf)),
        request_transitions=stored.floats("request_transitions", len(pmf), len(pmf)),
        request_pmf=pmf,
        stale=stale,
        fresh=float(stored.floats("fresh")),
        price=float(stored.floats("price")),
        phases=stored.whole("phases", phases, phases),
    )
