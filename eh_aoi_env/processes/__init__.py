"""Energy, request and channel processes that are not i.i.d., and the protocol for your own."""

from eh_aoi_env.processes.markov import MarkovEnergy, MarkovModulated
from eh_aoi_env.processes.protocol import Process

__all__ = ["MarkovEnergy", "MarkovModulated", "Process"]
