"""Whether the state that an object can reach has changed, and putting it back."""

import gc
import random
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from io import IOBase
from types import CellType, FunctionType
from typing import Any

import numpy as np

from eh_aoi_env.agents.scoring.compat.object_graph import (
    GENERATORS,
    MUTABLE,
    VALUES,
    Stop,
    Variable,
    loaded,
    parts_of,
    reachable,
    slots_of,
)

_KEPT_BYTES = 2**26


def fingerprint(roots: Iterable[Any], stop: Stop, *, luck: bool) -> list[Any]:
    """The values that `roots` lead to. Random generators count only with `luck`."""
    values: list[Any] = []
    for thing in reachable(roots, stop):
        if stop(thing):
            continue
        if isinstance(thing, loaded("torch", "Tensor")):
            values.append((id(thing), thing.is_inference() or thing._version))
        elif isinstance(thing, GENERATORS):
            values.append(luck and repr(_saved(thing)))
        elif isinstance(thing, FunctionType):
            values.append(id(thing.__code__))
        elif isinstance(thing, np.ndarray):
            values.append(thing.nbytes <= _KEPT_BYTES and zlib.crc32(thing.tobytes()))
        else:
            values.append(len(thing) if isinstance(thing, MUTABLE) else None)
            values += [repr(part) for part in parts_of(thing) if isinstance(part, VALUES)]
    return values


class Snapshot:
    """The state of all that `roots` lead to, and of the global random generators.

    Attributes:
        is_whole: False if some of it cannot be put back, as an iterator's position cannot.
    """

    def __init__(self, roots: Iterable[Any], stop: Stop, *, global_luck: bool = True) -> None:
        things = [thing for thing in reachable(roots, stop) if not stop(thing)]
        self.is_whole = not any(
            isinstance(thing, Iterator) and not isinstance(thing, IOBase) for thing in things
        )
        if global_luck:
            things += [np.random.mtrand._rand, random._inst]
            things += [loaded("torch", "default_generator")]
        self._states = [(thing, _saved(thing)) for thing in things]

    def restore(self) -> None:
        """Put everything back, in place."""
        for thing, state in self._states:
            if state is not None:
                _restore(thing, state)


@contextmanager
def rolled_back(roots: Iterable[Any], stop: Stop, **options: bool) -> Iterator[Snapshot]:
    """Undo whatever the block does to the state that `roots` lead to."""
    snapshot = Snapshot(roots, stop, **options)
    try:
        yield snapshot
    finally:
        snapshot.restore()


def _saved(thing: Any) -> Any:
    if isinstance(thing, Variable):
        return [thing.get()]
    if isinstance(thing, CellType):
        return gc.get_referents(thing) or None
    if isinstance(thing, np.ndarray):
        return thing.copy() if thing.flags.writeable and thing.nbytes <= _KEPT_BYTES else None
    if isinstance(thing, MUTABLE):
        return dict(thing) if isinstance(thing, dict) else list(thing)
    if isinstance(thing, np.random.Generator):
        return thing.bit_generator.state
    if isinstance(thing, (np.random.RandomState, loaded("torch", "Generator"))):
        return thing.get_state()
    if isinstance(thing, random.Random):
        return None if isinstance(thing, random.SystemRandom) else thing.getstate()
    if isinstance(thing, loaded("torch", "Tensor")):
        return None if thing.requires_grad or thing.is_inference() else thing.clone()
    return slots_of(thing) or None


def _restore(thing: Any, state: Any) -> None:
    if isinstance(thing, Variable):
        if thing.get() is not state[0]:
            thing.set(state[0])
    elif isinstance(thing, CellType):
        thing.cell_contents = state[0]
    elif isinstance(thing, (np.ndarray, loaded("torch", "Tensor"))):
        if thing.shape == state.shape and not (thing == state).all():
            thing[...] = state
    elif issubclass(type(thing), MUTABLE):
        if _identities(_saved(thing)) != _identities(state):
            thing.clear()
            (thing.update if isinstance(thing, dict | set) else thing.extend)(state)
    elif isinstance(thing, np.random.Generator):
        thing.bit_generator.state = state
    elif isinstance(thing, (np.random.RandomState, loaded("torch", "Generator"))):
        thing.set_state(state)
    elif isinstance(thing, random.Random):
        thing.setstate(state)
    else:
        for name, value in state.items():
            object.__setattr__(thing, name, value)


def _identities(items: Any) -> list[int]:
    return list(map(id, [*items, *items.values()] if isinstance(items, dict) else items))
