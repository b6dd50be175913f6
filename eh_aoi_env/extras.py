"""Optional dependencies: a missing one is reported with the command that installs it."""

from importlib.util import find_spec

_MODULES = {
    "sb3": ("stable_baselines3", "tensorboard"),
    "cluster": ("distributed",),
    "solar": ("pvlib",),
}


class MissingExtraError(ImportError):
    """A feature needs an extra that is not installed."""


def require(extra: str, purpose: str) -> None:
    """Raise a one-line `MissingExtraError` unless the modules of `extra` are installed."""
    if any(find_spec(module) is None for module in _MODULES[extra]):
        raise MissingExtraError(
            f'{purpose} needs the {extra} extra: run pip install ".[{extra}]" in a clone of '
            "eh-aoi-env"
        )
