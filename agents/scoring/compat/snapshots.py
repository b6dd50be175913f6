"""Whether the state that an object can reach has changed, and putting it back."""

import gc
import operator
import random
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from io import IOBase
from itertools import filterfalse
from types import CellType, FunctionType
from typing import Any, Self

import numpy as np

from eh_aoi_env.agents.scoring.compat.object_graph import (
    GENERATORS,
    MUTABLE,
    VALUES,
    Stop,
    Variable,
    is_fixed,
    loaded,
    reachable,
    referents_of,
    slots_of,
)

_KEPT_BYTES = 2**26


def fingerprint(
    roots: Iterable[object], stop: Stop = is_fixed, *, generators: bool = False
) -> list[object]:
    """The values that `roots` lead to. Random generators count only with `generators`."""
    values: list[object] = []
    for thing in filterfalse(stop, reachable(roots, stop)):
        if isinstance(thing, loaded("torch", "Tensor")):
            values.append(id(thing))
            with suppress(Exception):  # Some have no content, or none that can be read.
                values.append(_checksum(thing.detach().cpu().double().numpy()))
        elif isinstance(thing, GENERATORS):
            values.append(generators and repr(_saved(thing)))
        elif isinstance(thing, FunctionType):
            values.append(id(thing.__code__))
        elif isinstance(thing, np.ndarray):
            values.append(_checksum(thing))
        else:
            values.append(len(thing) if isinstance(thing, MUTABLE) else None)
            values += [repr(part) for part in referents_of(thing) if isinstance(part, VALUES)]
    return values


def _checksum(array: np.ndarray) -> int:
    return zlib.crc32(array.tobytes()) if array.nbytes <= _KEPT_BYTES else 0


class Snapshot:
    """The state of all that `roots` lead to, and of the global random generators.

    As a context manager, it undoes whatever the block does to that state.

    Attributes:
        is_whole: False if some of it cannot be put back, as an iterator's position cannot.
    """

    def __init__(
        self, roots: Iterable[object], stop: Stop = is_fixed, *, global_generators: bool = True
    ) -> None:
        things = list(filterfalse(stop, reachable(roots, stop)))
        self.is_whole = not any(map(_is_running_iterator, things))
        if global_generators:
            things += [np.random, random, loaded("torch", "default_generator")]
        self._states = []
        for thing in things:
            try:
                self._states.append((thing, _saved(thing)))
            except Exception:  # Inspecting an agent must never be what fails.
                self.is_whole = False

    def restore(self) -> None:
        """Put everything back, in place."""
        for thing, state in self._states:
            if state is not None:
                with suppress(Exception):  # Such as a tensor that cannot be written to.
                    _restore(thing, state)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.restore()


def _is_running_iterator(thing: object) -> bool:
    if type(thing) is type(iter([])):  # TorchRL's modules keep exhausted ones.
        return operator.length_hint(thing) > 0
    return isinstance(thing, Iterator) and not isinstance(thing, IOBase)


def _saved(thing: object) -> Any:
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
    if thing is np.random or isinstance(
        thing, (np.random.RandomState, loaded("torch", "Generator"))
    ):
        return thing.get_state()
    if thing is random or isinstance(thing, random.Random):
        return None if isinstance(thing, random.SystemRandom) else thing.getstate()
    if isinstance(thing, loaded("torch", "Tensor")):
        is_constant = thing.requires_grad or thing.is_inference() or thing.is_meta
        return None if is_constant else thing.clone()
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
    elif hasattr(thing, "set_state"):
        thing.set_state(state)
    elif thing is random or isinstance(thing, random.Random):
        thing.setstate(state)
    else:
        for name, value in state.items():
            object.__setattr__(thing, name, value)


def _identities(items: Any) -> list[int]:
    return list(map(id, [*items, *items.values()] if isinstance(items, dict) else items))
