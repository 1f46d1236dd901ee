"""The individualized dynamic latent factor model: fill in rare signals from frequent ones."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from idlfm_jax.data.reader import read
    from idlfm_jax.simulation import simulate

__version__ = "0.1.0"
__all__ = ["read", "simulate"]

# Names load on first use, so that `idlfm --help` does not wait for JAX and pandas.
_HOMES = {"read": "data.reader", "simulate": "simulation"}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in ("core", "datasets", "plot"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "core", "datasets", "plot"]
