"""Load the optional libraries on first use."""

from importlib import import_module
from types import ModuleType


def require(module: str) -> ModuleType:
    """Import a module of the `baselines` extra, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This method needs {module}, which failed to import ({error}). "
            "Install idlfm-jax with its `baselines` extra; in a checkout, pip install '.[baselines]'"
        ) from error
