"""Age-of-information benchmarks with energy-harvesting sensors.

Importing this package registers the `EHAoI/...` environments with Gymnasium and PettingZoo. It
loads no torch, Matplotlib, Numba or SciPy.
"""

from pkgutil import extend_path

# Inside a checkout this folder shadows the installed package, which holds the subpackages
# `baselines`, `agents` and `experiments`. Extending the path keeps them importable.
__path__ = extend_path(__path__, __name__)

from eh_aoi_env.envs.parallel import env, parallel_env
from eh_aoi_env.moved import forward_old_paths
from eh_aoi_env.network import Network
from eh_aoi_env.registration import register, register_builtin
from eh_aoi_env.scenario import Scenario
from eh_aoi_env.version import __version__

__all__ = ["Network", "Scenario", "__version__", "env", "parallel_env", "register"]

forward_old_paths()
register_builtin()
