"""Optional dependencies: a missing one is reported with the command that installs it."""

from importlib.util import find_spec

# What each extra is for. A feature that needs another of its modules names that one.
_MODULES = {"sb3": "stable_baselines3", "cluster": "distributed", "solar": "pvlib"}


class MissingExtraError(ImportError):
    """A feature needs an extra that is not installed."""


def require(extra: str, purpose: str, module: str | None = None) -> None:
    """Raise a one-line `MissingExtraError` unless `module`, which `extra` brings, is installed."""
    if find_spec(module or _MODULES[extra]) is None:
        raise MissingExtraError(
            f'{purpose} needs the {extra} extra: run pip install ".[{extra}]" in a clone of '
            "eh-aoi-env"
        )
