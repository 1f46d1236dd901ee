"""Model files: a NumPy .npz archive with no pickle.

Its member `header` is UTF-8 JSON with the format's name, its version and the model. `SCHEMA` lists all that
version 3 holds. Each array is a member of its own, and the header has that member's name in its place.
A change to the classes in memory does not change the file: only a change here does, with a new version.
"""

import json
import os
import zipfile
import zlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from idlfm_jax import record as parts
from idlfm_jax.core.joint import Params
from idlfm_jax.files.writing import atomic
from idlfm_jax.record import Record
from idlfm_jax.storage import labels
from idlfm_jax.tables import bases
from idlfm_jax.tables.activity import Activity
from idlfm_jax.tables.clock import ClockRule
from idlfm_jax.tables.covariates import Term
from idlfm_jax.tables.curves import Splines
from idlfm_jax.tables.frame import Frame
from idlfm_jax.tables.kinds import Kinds
from idlfm_jax.tables.panel import Panel
from idlfm_jax.tables.predictors import Predictors
from idlfm_jax.tables.scales import ScaleRule
from idlfm_jax.tables.support import Support
from idlfm_jax.tables.terms import Terms
from idlfm_jax.tables.timeline import Timeline
from idlfm_jax.tables.warps import Warps
from idlfm_jax.tables.widths import Widths

FORMAT = "idlfm-jax model"
VERSION = 3

Arrays = Mapping[str, np.ndarray]


class Kind(NamedTuple):
    """How a value becomes JSON and named arrays, and how it comes back."""

    write: Callable[[Any, str, dict[str, np.ndarray]], Any]
    read: Callable[[Any, Arrays], Any]
    required: bool = True
    attribute: str | None = None  # that holds the value in memory, if its key does not name it


def _plain(kind: type) -> Kind:
    return Kind(lambda value, *_: kind(value), lambda value, _: kind(value))


def _write_array(array: np.ndarray, name: str, arrays: dict[str, np.ndarray]) -> str:
    arrays[name] = array
    return name


def optional(kind: Kind) -> Kind:
    """Such a value, or null, for which an absent key also stands."""
    return Kind(
        lambda value, *where: None if value is None else kind.write(value, *where),
        lambda value, arrays: None if value is None else kind.read(value, arrays),
        required=False,
    )


def several(kind: Kind) -> Kind:
    """A list of such values."""
    return Kind(
        lambda values, name, arrays: [kind.write(x, f"{name}.{k}", arrays) for k, x in enumerate(values)],
        lambda values, arrays: tuple(kind.read(x, arrays) for x in values),
    )


def fields(build: Callable[..., Any], /, **kinds: Kind) -> Kind:
    """An object with these keys."""
    return Kind(
        lambda value, name, arrays: {
            key: kind.write(getattr(value, kind.attribute or key), f"{name}.{key}", arrays)
            for key, kind in kinds.items()
        },
        lambda value, arrays: build(
            **{
                kind.attribute or key: kind.read(value[key] if kind.required else value.get(key), arrays)
                for key, kind in kinds.items()
            }
        ),
    )


def one_of(**choices: tuple[type, Kind]) -> Kind:
    """An object of one of these classes, whose name is under the key `kind`. Without it, the first."""

    def write(value: Any, *where: Any) -> dict:
        name, kind = next((name, kind) for name, (cls, kind) in choices.items() if isinstance(value, cls))
        return kind.write(value, *where) | {"kind": name}

    return Kind(
        write, lambda value, arrays: choices[value.get("kind", next(iter(choices)))][1].read(value, arrays)
    )


def _function(name: str) -> Kind:
    """A user's function, of which a file says only that there was one."""

    def lost(*_: Any) -> NoReturn:
        raise ValueError(
            f"A model file holds no code, so this model has lost its {name}. "
            f"Call fit(all_readings, init=model, {name}=your_function)."
        )

    return optional(Kind(lambda *_: True, lambda *_: lost))


def _per_subject(*keys: str) -> Kind:
    """For each key, all subjects' arrays joined along their last axis, and their sizes: -1 for none."""

    def write(individuals: tuple[parts.Individual, ...], name: str, arrays: dict[str, np.ndarray]) -> dict:
        for key in keys:
            column = [getattr(individual, key) for individual in individuals]
            arrays[f"{name}.{key}"] = np.hstack([x for x in column if x is not None] or [np.zeros(0)])
            arrays[f"{name}.{key}.sizes"] = np.array([-1 if x is None else x.shape[-1] for x in column])
        return {key: f"{name}.{key}" for key in keys}

    def read(names: dict, arrays: Arrays) -> tuple[parts.Individual, ...]:
        rows = zip(*(ragged(name, arrays) for name in names.values()), strict=True)
        return tuple(parts.Individual(**dict(zip(names, row, strict=True))) for row in rows)

    return Kind(write, read)


def ragged(name: str, arrays: Arrays) -> list[Any]:
    """The arrays that a member holds joined."""
    sizes = arrays[f"{name}.sizes"]
    pieces = np.split(arrays[name], np.cumsum(sizes.clip(0))[:-1], axis=-1)
    return [None if size < 0 else piece for size, piece in zip(sizes, pieces, strict=True)]


NUMBER, WHOLE, TEXT = _plain(float), _plain(int), _plain(str)
_FLAG = _plain(bool)._replace(required=False)
ARRAY = Kind(_write_array, lambda name, arrays: arrays[name])
_LABELS = Kind(
    lambda index, *_: [labels.to_json(label) for label in index],
    lambda values, _: pd.Index([labels.from_json(label) for label in values], tupleize_cols=False),
)
_PANEL = fields(
    Panel,
    subjects=_LABELS,
    signals=_LABELS,
    timeline=fields(Timeline, kind=TEXT, zone=optional(TEXT)),
    subject=ARRAY,
    signal=ARRAY,
    time=ARRAY,
    value=ARRAY,
    span=optional(ARRAY),
    sd=optional(ARRAY),
)
_WARPS = fields(Warps, power=ARRAY, origin=ARRAY, unit=ARRAY)
_SCALING = fields(ScaleRule, mode=TEXT, coefficients=ARRAY, spread=ARRAY, between=ARRAY)
_PENALIZED = fields(parts.Penalized, loadings=ARRAY, penalty=NUMBER, kind=TEXT, loss=_function("loss"))
_RANGE = {"spacing": NUMBER, "size": WHOLE, "start": NUMBER, "stop": NUMBER}
_BASIS = one_of(
    splines=(Splines, fields(Splines, spacing=NUMBER, degree=WHOLE, clamp=optional(WHOLE))),
    uneven=(bases.Uneven, fields(bases.Uneven, **_RANGE, degree=WHOLE, knots=ARRAY)),
    fourier=(bases.Fourier, fields(bases.Fourier, **_RANGE)),
    kernel=(bases.Kernels, fields(bases.Kernels, **_RANGE, length_scale=NUMBER)),
    function=(
        bases.Own,
        fields(bases.Own, **_RANGE, function=fields(bases.Table, times=ARRAY, values=ARRAY)),
    ),
)
_JOINT = fields(
    parts.Joint,
    params=fields(
        Params,
        loadings=ARRAY,
        own=ARRAY,
        dynamics=ARRAY,
        spread=ARRAY,
        log_noise=ARRAY,
        scaling=ARRAY,
        population=ARRAY,
        individual=ARRAY,
        linked=ARRAY,
        factor_levels=ARRAY,
        regression=ARRAY,
        regression_sd=ARRAY,
    ),
    own=ARRAY,
    group=WHOLE,
    terms=fields(Terms, span=NUMBER, periods=ARRAY, zone=optional(TEXT), n_bends=WHOLE),
    activity=fields(Activity, usual=ARRAY, steadying=ARRAY),
    bursty=ARRAY,
    fences=ARRAY,
    limits=ARRAY,
    horizon=WHOLE,
    without=several(TEXT),
    predictors=optional(
        fields(
            Predictors,
            signals=ARRAY,
            periods=ARRAY,
            step=NUMBER,
            warps=_WARPS,
            scaling=_SCALING,
            cycles=ARRAY,
            zone=optional(TEXT),
            lags=several(WHOLE),
            windows=several(WHOLE),
            interactions=_plain(bool),
            centre=optional(ARRAY),
            kept=optional(ARRAY),
        )
    ),
    common=optional(fields(parts.Common, start=NUMBER, mean=ARRAY, variance=ARRAY)),
    calibration=optional(
        fields(
            parts.Calibration,
            sd=ARRAY,
            quantiles=ARRAY,
            scores=ARRAY,
            extra=ARRAY,
            widths=optional(fields(Widths, usual=ARRAY, within=ARRAY, between=ARRAY)),
        )
    ),
    support=optional(
        fields(
            Support,
            bounds=ARRAY,
            stated=ARRAY,
            levels=several(ARRAY),
            cuts=several(ARRAY),
            counts=optional(ARRAY),
        )
    ),
    n_fitted=optional(WHOLE),
    visit_limit=optional(WHOLE),
    pooled=optional(fields(parts.Subsample, panel=_PANEL, design=ARRAY)),
    kinds=optional(
        fields(
            Kinds,
            windows=several(TEXT),
            length=ARRAY,
            turn=ARRAY,
            heading=ARRAY,
            lowest=ARRAY,
            sd=ARRAY,
            column=optional(TEXT),
        )
    ),
    reach=optional(NUMBER),
    prior=_function("prior"),
    firmness=optional(ARRAY),
    given=_FLAG,
)
EVERY_VERSION = {
    "method": TEXT,
    "panel": _PANEL,
    "design": ARRAY,
    "terms": several(fields(Term, column=TEXT, category=optional(TEXT), mean=NUMBER, sd=NUMBER)),
    "target": optional(WHOLE),
    "frame": fields(
        Frame,
        clock=fields(
            ClockRule,
            origin=NUMBER,
            latest_start=NUMBER,
            longest_gap=NUMBER,
            fixed_span=optional(NUMBER),
            beat=NUMBER,
            phase=NUMBER,
            open_ended=_FLAG,
        ),
        splines=_BASIS._replace(attribute="basis"),
        warps=_WARPS,
        scaling=_SCALING,
    ),
    "history": ARRAY,
    "status": TEXT,
}
SCHEMA = fields(
    Record,
    **EVERY_VERSION,
    shared=Kind(
        lambda shared, *where: (_JOINT if isinstance(shared, parts.Joint) else _PENALIZED).write(
            shared, *where
        ),
        lambda value, arrays: (_JOINT if "params" in value else _PENALIZED).read(value, arrays),
    ),
    individuals=_per_subject(
        "weights", "volatility", "prior_weights", "prior_coefficients", "sites", "widths", "misfits"
    ),
)


def write(record: Record, path: str | os.PathLike) -> None:
    """Write a record. If that fails, an older file at `path` stays whole."""
    arrays: dict[str, Any] = {}
    header = {"format": FORMAT, "version": VERSION, "record": SCHEMA.write(record, "record", arrays)}
    with atomic(path) as temporary, open(temporary, "wb") as file:
        text = np.frombuffer(json.dumps(header).encode(), np.uint8)
        np.savez_compressed(file, allow_pickle=False, header=text, **arrays)


def read(path: str | os.PathLike, older: Mapping[int, Callable[[dict, Arrays], Record]]) -> Record:
    """Read a record. `older` has a reader for each earlier version."""
    damage = (
        zipfile.BadZipFile,
        zlib.error,
        OSError,
        EOFError,
        LookupError,
        TypeError,
        ValueError,
        RuntimeError,
    )
    with open(os.path.expanduser(path), "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                header = json.loads(archive["header"].tobytes())
                if header["format"] != FORMAT:
                    raise KeyError("format")
                if header["version"] <= VERSION:
                    reader = {**older, VERSION: SCHEMA.read}[header["version"]]
                    return consistent(reader(header["record"], archive))
        except damage as error:
            raise ValueError(f"{path} is damaged or is not an idlfm model file ({error}).") from error
    raise ValueError(
        f"{path} has format version {header['version']}, newer than this release reads ({VERSION}). "
        "Upgrade idlfm-jax."
    )


def consistent(record: Record) -> Record:
    """The record, if its parts fit together."""
    panel, weights = record.panel, record.weights
    n_signals = len(record.loadings) - np.count_nonzero(record.kinds.turn)
    if (len(weights), n_signals) != panel.shape or len(weights[0]) != record.loadings.shape[1]:
        raise ValueError("its loadings, weights and labels disagree in size")
    shapes = {x.shape for x in (*panel[3:7], panel.extent[:, 0], panel.sd) if x is not None}
    if len(shapes) > 1 or panel.sums().size != np.prod(panel.shape):
        raise ValueError("its readings disagree in size")
    shared = record.shared.params if isinstance(record.shared, parts.Joint) else [record.loadings]
    if not all(np.isfinite(array).all() for array in (*shared, panel.time, panel.value, *weights)):
        raise ValueError("it holds numbers that are not finite")
    return record
