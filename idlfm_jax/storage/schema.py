"""The pieces that a format is written in: how values become JSON and named arrays, and how they come back."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from idlfm_jax.record import Penalized
from idlfm_jax.storage import labels
from idlfm_jax.tables import bases
from idlfm_jax.tables.clock import ClockRule
from idlfm_jax.tables.covariates import Term
from idlfm_jax.tables.curves import Splines
from idlfm_jax.tables.frame import Frame
from idlfm_jax.tables.kinds import Kinds
from idlfm_jax.tables.panel import Panel
from idlfm_jax.tables.scales import ScaleRule
from idlfm_jax.tables.support import Support
from idlfm_jax.tables.timeline import Timeline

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
    attributes = {key: kind.attribute or key for key, kind in kinds.items()}

    def write(value: Any, name: str, arrays: dict[str, np.ndarray]) -> dict:
        return {
            key: kinds[key].write(getattr(value, x), f"{name}.{key}", arrays) for key, x in attributes.items()
        }

    def read(value: dict, arrays: Arrays) -> Any:
        given = {key: value[key] if kind.required else value.get(key) for key, kind in kinds.items()}
        return build(**{attributes[key]: kinds[key].read(x, arrays) for key, x in given.items()})

    return Kind(write, read)


def one_of(**choices: tuple[type, Kind]) -> Kind:
    """An object of one of these classes, whose name is under the key `kind`. Without it, the first."""

    def write(value: Any, *where: Any) -> dict:
        name, kind = next((name, kind) for name, (cls, kind) in choices.items() if isinstance(value, cls))
        return kind.write(value, *where) | {"kind": name}

    return Kind(
        write, lambda value, arrays: choices[value.get("kind", next(iter(choices)))][1].read(value, arrays)
    )


def function(name: str) -> Kind:
    """A user's function, of which a file says only that there was one."""

    def lost(*_: Any) -> NoReturn:
        raise ValueError(
            f"A model file holds no code, so this model has lost its {name}. "
            f"Call fit(all_readings, init=model, {name}=your_function)."
        )

    return optional(Kind(lambda *_: True, lambda *_: lost))


def _write_ragged(column: list, name: str, arrays: dict[str, np.ndarray]) -> str:
    """All subjects' arrays, joined along their last axis, and their sizes: -1 for none."""
    arrays[name] = np.hstack([x for x in column if x is not None] or [np.zeros(0)])
    arrays[f"{name}.sizes"] = np.array([-1 if x is None else x.shape[-1] for x in column])
    return name


def _ragged(name: str, arrays: Arrays) -> list[Any]:
    """The arrays that a member holds joined."""
    sizes = arrays[f"{name}.sizes"]
    pieces = np.split(arrays[name], np.cumsum(sizes.clip(0))[:-1], axis=-1)
    return [None if size < 0 else piece for size, piece in zip(sizes, pieces, strict=True)]


def arrays_named(names: str) -> dict[str, Kind]:
    """Keys, with spaces between them, that each hold an array."""
    return dict.fromkeys(names.split(), ARRAY)


RAGGED = Kind(_write_ragged, _ragged)
NUMBER, WHOLE, TEXT = _plain(float), _plain(int), _plain(str)
FLAG = _plain(bool)._replace(required=False)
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
    **arrays_named("subject signal time value"),
    span=optional(ARRAY),
    sd=optional(ARRAY),
)
SCALING = fields(ScaleRule, mode=TEXT, coefficients=ARRAY, spread=ARRAY, between=ARRAY)
PENALIZED = fields(Penalized, loadings=ARRAY, penalty=NUMBER, kind=TEXT, loss=function("loss"))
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
TERMS = {"span": NUMBER, "periods": ARRAY, "zone": optional(TEXT), "n_bends": WHOLE}
SUPPORT = fields(
    Support, bounds=ARRAY, stated=ARRAY, levels=several(ARRAY), cuts=several(ARRAY), counts=optional(ARRAY)
)
KINDS = fields(
    Kinds, windows=several(TEXT), **arrays_named("length turn heading lowest sd"), column=optional(TEXT)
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
            **dict.fromkeys(["origin", "latest_start", "longest_gap", "beat", "phase"], NUMBER),
            fixed_span=optional(NUMBER),
            open_ended=FLAG,
        ),
        splines=_BASIS._replace(attribute="basis"),
        scaling=SCALING,
    ),
    "history": ARRAY,
    "status": TEXT,
}
