"""A policy with memory: it keeps each sensor's posterior, and ranks what commands would gain."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env.baselines.solvers.common import Floats
from eh_aoi_env.baselines.solvers.stopping import Endings, gains
from eh_aoi_env.baselines.state_dict import StateDict
from eh_aoi_env.engine.belief import Beliefs
from eh_aoi_env.network import Network
from eh_aoi_env.pomdp.candidates import Hypotheses
from eh_aoi_env.scenario import MAX_CAPACITY, Scenario

Memory = tuple[Floats, Floats]  # The posteriors of the hidden states and of the request modes.
Span = tuple[str, float, float]  # A trace's fingerprint, and two fractions of it.


@dataclass(frozen=True, eq=False)
class Planner:
    """Commands the sensors with the highest positive gains, up to the limit.

    Attributes:
        hypotheses, endings: The filter's model and the tables, for each kind of sensor.
        channel_modes: 0, unless the policy reads the hidden state in place of a posterior. Then it
            is the number of the channel's modes.
        fitted_on: The parts of traces from which the models were fitted.
    """

    hypotheses: tuple[Hypotheses, ...]
    endings: tuple[Endings, ...]
    kind_of: NDArray[np.int64]
    max_updates: int
    channel_modes: int = 0
    fitted_on: tuple[Span, ...] = ()
    _filters: dict[int, Beliefs] = field(default_factory=dict, init=False, repr=False)

    @property
    def observation(self) -> str:
        """The least that the policy must see."""
        return "state" if self.channel_modes else "pbsi"

    @property
    def needs_clock(self) -> bool:
        """Whether the policy reads the hour."""
        return any(each.phases > 1 for each in self.endings)

    def commands(
        self, seen: Mapping[str, NDArray[Any]], memory: Memory | None, starts: NDArray[np.bool_]
    ) -> tuple[NDArray[np.bool_], Memory]:
        """The commands and the next memory, given columns shaped (networks, sensors).

        `starts` flags the networks whose episode has just begun. `memory` is left as it was.
        """
        copies, size = seen["age"].shape
        if copies not in self._filters:
            self._filters.clear()
            self._filters[copies] = Beliefs(self.hypotheses, np.tile(self.kind_of, copies))
        beliefs, flat = self._filters[copies], {name: np.ravel(seen[name]) for name in seen}
        modes = max(len(each.request_start) for each in self.endings)
        posterior, requests = np.zeros(beliefs.shape), np.zeros((copies * size, modes))
        counts, ages = (
            np.clip(flat[name], 0, 2**40).astype(np.int64) for name in ("request", "age")
        )
        if self.channel_modes:
            self._look(flat, beliefs, posterior, requests)
        else:
            if not starts.all():
                if memory is None or [np.shape(each) for each in memory] != [
                    posterior.shape,
                    requests.shape,
                ]:
                    raise ValueError("state must be what predict returned for this batch")
                posterior[:], requests[:] = memory
            columns = ("request", "reported" if "reported" in flat else "inferred", "age")
            rows = np.column_stack([flat[name] for name in (*columns, "age", "since_failure")])
            events = starts.repeat(size).astype(np.int8)
            beliefs.follow(posterior, rows.astype(np.float32), events, flat.get("hour"))
            self._count_requests(requests, counts, events)

        scores, phases = np.empty(copies * size), beliefs.phases(flat.get("hour"))
        edges = np.searchsorted(beliefs.kind, np.arange(len(self.endings) + 1))
        for endings, tiles in zip(self.endings, map(slice, edges, edges[1:]), strict=True):
            rows, own = beliefs.rows[tiles], posterior[tiles]
            gains(endings, rows, own, requests, counts, ages, phases, scores)
        scores = scores.reshape(copies, size)
        commands = scores > 0
        if self.max_updates < size:
            losers = np.argsort(-scores, axis=1, kind="stable")[:, self.max_updates :]
            np.put_along_axis(commands, losers, False, axis=1)
        return commands, (posterior, requests)

    def _count_requests(self, requests: Floats, counts: NDArray[Any], events: NDArray[Any]) -> None:
        """Bring the posterior of each request mode up to this slot's count."""
        if requests.shape[1] == 1:
            requests[:] = 1.0
            return
        kind_of = np.resize(self.kind_of, len(requests))
        for kind, each in enumerate(self.endings):
            rows, (modes, most) = np.flatnonzero(kind_of == kind), each.request_law.shape
            prior = requests[rows, :modes] @ each.request_transitions
            prior[events[rows] > 0] = each.request_start
            joint = prior * each.request_law.T[np.minimum(counts[rows], most - 1)] + 1e-60
            requests[rows, :modes] = joint / joint.sum(axis=1, keepdims=True)

    def _look(
        self,
        flat: Mapping[str, NDArray[Any]],
        beliefs: Beliefs,
        posterior: Floats,
        requests: Floats,
    ) -> None:
        """Make both posteriors certain of what `observation="state"` shows."""
        model = self.hypotheses[0]
        sizes = (len(model.start) // self.channel_modes, self.channel_modes, model.capacity + 1)
        parts = [flat[name] for name in ("energy_mode", "channel_mode", "battery")]
        indices = tuple(np.array([*parts, flat["fraction"] * model.grain]).astype(np.intp))
        states = np.ravel_multi_index(indices, (*sizes, model.grain), mode="clip")
        np.put_along_axis(posterior, states[beliefs.rows][:, None], 1.0, axis=1)
        modes = np.clip(flat["request_mode"], 0, requests.shape[1] - 1).astype(np.intp)
        requests[np.arange(len(requests)), modes] = 1.0

    def state_dict(self) -> dict[str, Any]:
        """What a file stores."""
        parts: dict[str, Any] = {"kinds": len(self.endings), "kind_of": self.kind_of}
        parts |= {"channel_modes": self.channel_modes, "fitted_on": self.fitted_on}
        for kind, pair in enumerate(zip(self.hypotheses, self.endings, strict=True)):
            for each in pair:
                parts |= {f"{name}_{kind}": value for name, value in each._asdict().items()}
        return parts

    @classmethod
    def from_state_dict(cls, parts: StateDict, scenario: Scenario | Network) -> Self:
        """The planner that a file stored."""
        network = Network.of(scenario)
        kinds = parts.whole("kinds", 1, len(network))
        kind_of = parts.indices("kind_of", len(network), below=kinds)
        if len(np.unique(kind_of)) != kinds:
            raise ValueError("its arrays do not fit together: a kind has no sensor")
        pairs = [
            _read_kind(
                StateDict({key.removesuffix(f"_{kind}"): value for key, value in parts.items()})
            )
            for kind in range(kinds)
        ]
        hypotheses, endings = zip(*pairs, strict=True)
        channel_modes = parts.whole("channel_modes", 0, len(hypotheses[0].start) * (kinds == 1))
        spans = tuple(
            (str(name), float(low), float(high)) for name, low, high in parts["fitted_on"]
        )
        return cls(hypotheses, endings, kind_of, network.max_updates, channel_modes, spans)


def _read_kind(parts: StateDict) -> tuple[Hypotheses, Endings]:
    capacity, grain = parts.whole("capacity", 1, MAX_CAPACITY), parts.whole("grain", 1, 1_000)
    harvest, law = (
        parts.floats("harvest", None, None, None),
        parts.floats("request_law", None, None),
    )
    (phases, modes, _), cells, stale = (
        harvest.shape,
        (capacity + 1) * grain,
        parts.floats("stale", None),
    )
    arrives = parts.floats("arrives", None, modes * cells, None).astype(np.float32)
    width = (arrives.shape[2] + 1) * len(law)
    hypotheses = Hypotheses(
        capacity=capacity,
        update_energy=parts.whole("update_energy", 1, capacity),
        grain=grain,
        start=parts.floats("start", modes),
        transitions=parts.floats("transitions", modes, modes),
        success=parts.floats("success", modes),
        lowest=parts.indices("lowest", phases, modes, below=cells + 1),
        harvest=harvest,
        evidence=parts.floats("evidence", modes, None),
        summary=np.zeros((modes, 0)),
    )
    return hypotheses, Endings(
        values=parts.floats("values", len(arrives), len(stale), modes * cells, width).astype(
            np.float32
        ),
        arrives=arrives,
        request_start=parts.floats("request_start", len(law)),
        request_transitions=parts.floats("request_transitions", len(law), len(law)),
        request_law=law,
        stale=stale,
        fresh=float(parts.floats("fresh")),
        price=float(parts.floats("price")),
        phases=parts.whole("phases", phases, phases),
    )
