"""The algorithms behind the reference policies and the bounds.

- Average-cost MDPs in general: `value_iteration`, `anderson` and `semi_markov`.
- One sensor: `genie` builds the information relaxation, `relaxation` solves it, and `mode_signals`
  and `failure_signals` tighten it. `periodic` solves the fully observed problem under sunlight,
  `stopping` plans on a posterior, and `block_mdp` is the paper's estimate for CN.
- The cost of a given policy: `exact`, on the chain of `renewals`, and `simulation`.
- Networks: `pricing` and `indices` take any restless bandit, and `sensor_arms` makes one of a
  network. `joint`, `congestion` and `moving_price` are for small networks, and `sky_prices` for
  those under sunlight.
"""
