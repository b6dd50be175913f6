"""A policy as plain scalars and arrays, which is how it is stored.

A policy that can be saved has `state_dict()`, and the class method `from_state_dict(stored,
scenario)`, which raises `ValueError` if the arrays do not fit together or the scenario.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env import checks
from eh_aoi_env.arrays import Floats, Ints


class StateDict(dict[str, Any]):
    """What a file held, by name. None of it is trusted: compiled code indexes arrays unchecked."""

    def __missing__(self, name: str) -> Any:
        raise ValueError(f"it has no {name}")

    def whole(self, name: str, low: int, high: int) -> int:
        """An integer from `low` to `high`."""
        return checks.whole(name, self[name], low, high)

    def floats(self, name: str, *shape: int | None) -> Floats:
        """A non-empty array of finite floats. `None` in `shape` allows any length."""
        values = np.array(self._shaped(name, shape, "biuf"), np.float64, order="C")
        if not np.isfinite(values).all():
            raise ValueError(f"its {name} must be finite")
        return values

    def indices(self, name: str, *shape: int | None, below: int) -> Ints:
        """A non-empty array of integers from 0 to `below` − 1."""
        values = self._shaped(name, shape, "biu")
        if not 0 <= values.min() <= values.max() < below:
            raise ValueError(f"its arrays do not fit together: {name} must be 0 to {below - 1}")
        return np.array(values, np.int64, order="C")

    def _shaped(self, name: str, shape: tuple[int | None, ...], kinds: str) -> NDArray[np.number]:
        values = np.asarray(self[name])
        if not (
            values.dtype.kind in kinds
            and values.size
            and values.ndim == len(shape)
            and all(wanted in (None, got) for wanted, got in zip(shape, values.shape, strict=True))
        ):
            raise ValueError(
                f"its arrays do not fit together: {name} is {values.dtype} of shape {values.shape}"
            )
        return values
