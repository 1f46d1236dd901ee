"""The individualized dynamic latent factor model: fill in rare signals from frequent ones."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from experiments.extend import compare
    from idlfm_jax.analysis.evaluation import evaluate
    from idlfm_jax.analysis.features import features
    from idlfm_jax.analysis.subtypes import subtypes
    from idlfm_jax.completion import complete
    from idlfm_jax.explanation import explain
    from idlfm_jax.files.reader import read
    from idlfm_jax.fits import fit, fold_in
    from idlfm_jax.model import Model
    from idlfm_jax.prediction import latent, predict, sample
    from idlfm_jax.pytrees import points, with_params
    from idlfm_jax.simulation import simulate
    from idlfm_jax.storage import load, save
    from idlfm_jax.sweeps import sweep

__version__ = "0.1.0"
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
    "Model": "model",
    "compare": "_experiments.extend",
    "complete": "completion",
    "evaluate": "analysis.evaluation",
    "explain": "explanation",
    "features": "analysis.features",
    "fit": "fits",
    "fold_in": "fits",
    "latent": "prediction",
    "load": "storage",
    "points": "pytrees",
    "predict": "prediction",
    "read": "files.reader",
    "sample": "prediction",
    "save": "storage",
    "simulate": "simulation",
    "subtypes": "analysis.subtypes",
    "sweep": "sweeps",
    "with_params": "pytrees",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in ("core", "datasets", "plot", "simulation"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "core", "datasets", "plot", "simulation"]
