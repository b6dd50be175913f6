"""The compiled walk of a Markov chain."""

import numpy as np

from eh_aoi_env.arrays import Floats, Ints
from eh_aoi_env.engine.compiling import compiled


@compiled
def walk(cumulative: Floats, state: int, uniforms: Floats) -> Ints:
    """The states that follow `state`, one for each of `uniforms`.

    `cumulative` is shaped (states, states − 1): the transition matrix's running sums along each
    row, without the final 1.
    """
    path = np.empty(len(uniforms), dtype=np.int64)
    for step in range(len(uniforms)):
        following = 0
        for column in range(cumulative.shape[1]):
            following += uniforms[step] >= cumulative[state, column]
        path[step] = state = following
    return path
