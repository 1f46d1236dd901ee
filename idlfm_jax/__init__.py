"""The individualized dynamic latent factor model: fill in rare signals from frequent ones."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from idlfm_jax.analysis.evaluation import evaluate
    from idlfm_jax.analysis.features import features
    from idlfm_jax.analysis.subtypes import subtypes
    from idlfm_jax.api.completion import complete
    from idlfm_jax.api.explanation import explain
    from idlfm_jax.api.fits import fit, fold_in
    from idlfm_jax.api.model import Model
    from idlfm_jax.api.prediction import latent, predict, sample
    from idlfm_jax.api.pytrees import points, with_params
    from idlfm_jax.api.saving import load, save
    from idlfm_jax.api.sweeps import sweep
    from idlfm_jax.reader import read
    from idlfm_jax.simulation import simulate

__version__ = "0.2.0"
__all__ = [
    "Model",
    "compare",
    "complete",
    "evaluate",
    "explain",
    "features",
    "fit",
    "fold_in",
    "latent",
    "load",
    "points",
    "predict",
    "read",
    "sample",
    "save",
    "simulate",
    "subtypes",
    "sweep",
    "with_params",
]

# Names load on first use, so that `idlfm --help` does not wait for JAX and pandas.
_HOMES = {
    "Model": "api.model",
    "complete": "api.completion",
    "evaluate": "analysis.evaluation",
    "explain": "api.explanation",
    "features": "analysis.features",
    "fit": "api.fits",
    "fold_in": "api.fits",
    "latent": "api.prediction",
    "load": "api.saving",
    "points": "api.pytrees",
    "predict": "api.prediction",
    "read": "reader",
    "sample": "api.prediction",
    "save": "api.saving",
    "simulate": "simulation",
    "subtypes": "analysis.subtypes",
    "sweep": "api.sweeps",
    "with_params": "api.pytrees",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name == "compare":  # the studies register it, so that the package need not import them
        from importlib.metadata import distribution

        return distribution("idlfm-jax").entry_points[name].load()
    if name in ("core", "datasets", "plot", "simulation"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "core", "datasets", "plot", "simulation"]
