"""Other libraries' tables as pandas has them. None of those libraries is imported."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

_AXES = ("subject", "signal", "time")


def as_pandas(data: Any) -> Any:
    """A polars or Arrow table as a DataFrame, and an xarray as a long one. Anything else stays as it is."""
    library = type(data).__module__.partition(".")[0]
    if library == "xarray":
        return _long(_timed(data).to_dataarray("signal") if hasattr(data, "data_vars") else data)
    if library == "polars" and hasattr(data, "lazy"):
        data = data.lazy().collect()
        try:
            return data.to_pandas(date_as_object=False)
        except ModuleNotFoundError:  # it needs pyarrow
            return pd.DataFrame(data.to_dict(as_series=False))
    if library == "pyarrow" and hasattr(data, "column_names"):
        return data.to_pandas(date_as_object=False)
    return data


def from_array(array: Any, subjects: pd.Index, signals: pd.Index, times: pd.Index) -> pd.DataFrame:
    """A (subject, signal, time) array as a long table."""
    array = np.ma.filled(np.ma.asarray(array, float), np.nan)
    kept = ~np.isnan(array)
    kept[:, :, :1] = True  # so that a subject or signal with no reading keeps its place
    labels = (axis[index] for axis, index in zip((subjects, signals, times), np.nonzero(kept), strict=True))
    return pd.DataFrame({**dict(zip(_AXES, labels, strict=True)), "value": array[kept]})


def limits_of(data: Any) -> Mapping[Any, tuple[float | None, float | None]]:
    """The limits of measurement that `read` noted in a table."""
    found = data.attrs.get("limits") if isinstance(data, pd.DataFrame) else None
    return found if isinstance(found, Mapping) else {}


def _timed(dataset: Any) -> Any:
    """The variables that have a time. Any other would be repeated along it, and pass for a signal."""
    dims = max((variable.dims for variable in dataset.values()), key=len, default=())
    known = _axes(dataset, dims)
    time = known.get("time") or next((name for name in reversed(dims) if name not in known.values()), None)
    if fixed := [name for name, variable in dataset.items() if time and time not in variable.dims]:
        warnings.warn(
            f"Left out the variables {fixed}, with no dimension {time!r}. Give them as covariates=.",
            stacklevel=2,
        )
    return dataset.drop_vars(fixed)


def _axes(data: Any, dims: Sequence[Any]) -> dict[str, Any]:
    """The dimensions that are known by their names, or as dates."""
    dated = [name for name in dims if data[name].dtype.kind in "mM"]
    known = {"time": dated[0]} if dated else {}
    return known | {role: name for name in dims if (role := str(name).lower().removesuffix("s")) in _AXES}


def _long(array: Any) -> pd.DataFrame:
    """Axes that are not known come in the usual order."""
    if array.ndim != 3:
        raise ValueError(f"An xarray needs the dimensions subject, signal and time; got {array.dims}.")
    known = _axes(array, array.dims)
    others = (name for name in array.dims if name not in known.values())
    order = [known[role] if role in known else next(others) for role in _AXES]
    return from_array(array.transpose(*order).to_numpy(), *(array.get_index(name) for name in order))
