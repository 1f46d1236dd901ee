"""Everything that a command writes: results to stdout or files, remarks to stderr."""

import io
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd
from tqdm import tqdm

import idlfm_jax as idlfm
from idlfm_jax.files import delimited, writing
from idlfm_jax.reader.notes import count

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from idlfm_jax.api.model import Model

_FIGURE_SUFFIXES = (".png", ".pdf", ".svg")


class Paths(NamedTuple):
    """Where results go. A table without a path goes to stdout."""

    table: str | None = None
    figure: str | None = None
    model: str | None = None

    def checked(self, inputs: Iterable[str | None]) -> "Paths":
        """These paths, if each can be written and none is an input."""
        if self.table is not None:
            writing.table_format(self.table)
        if self.figure is not None and Path(self.figure).suffix.lower() not in _FIGURE_SUFFIXES:
            raise ValueError(f"Cannot tell the format of {self.figure}. End it in .png, .pdf or .svg.")
        if self.model is not None and Path(self.model).suffix.lower() != ".npz":
            raise ValueError(f"A model is saved as a NumPy archive. End {self.model} in .npz.")
        writing.refuse_overwrite(self, inputs)
        return self


class Result(NamedTuple):
    """What a command made."""

    text: str = ""
    table: pd.DataFrame | None = None
    figure: "Figure | None" = None
    model: "Model | None" = None
    paths: Paths = Paths()


def write(args: Namespace, result: Result) -> None:
    """Write the files, each atomically, and stdout last, as its reader may stop listening."""
    paths = result.paths
    if result.model is not None and paths.model:
        idlfm.save(result.model, paths.model)
        say(args, f"Wrote {paths.model}")
    if result.table is not None and paths.table:
        writing.write_table(result.table, paths.table)
        say(args, f"Wrote {paths.table} ({count(len(result.table), 'row')})")
    if result.figure is not None and paths.figure:
        with writing.atomic(paths.figure) as temporary:
            result.figure.savefig(temporary, dpi=150)
        say(args, f"Wrote {paths.figure}")
    if result.table is not None and not paths.table:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")  # as in a file, whatever the locale
        delimited.write_text(result.table, sys.stdout)
    if result.text:
        encoding = sys.stdout.encoding or "utf-8"
        print(result.text.encode(encoding, "backslashreplace").decode(encoding))


def with_text_labels(table: pd.DataFrame) -> pd.DataFrame:
    """Parquet wants one type in a column, and new subjects may be text beside a model's numbers."""
    mixed = [name for name in ("subject", "signal") if name in table and table[name].dtype == object]
    return table.astype(dict.fromkeys(mixed, str)).rename(columns=str)


def draw(plot: Callable[..., Any], *args: Any, **options: Any) -> "Figure":
    """A function of `idlfm.plot` that stacks its panels, on a figure that needs no display."""
    from matplotlib.figure import Figure

    figure = Figure(layout="constrained")
    plot(*args, figure=figure, **options)
    figure.set_size_inches(10, 1.1 + 1.45 * len(figure.axes))
    return figure


def say(args: Namespace, text: str) -> None:
    """Tell the user what is happening."""
    if text and not args.quiet:
        print(text, file=sys.stderr, flush=True)


def show_warnings() -> None:
    """Print each distinct warning once, on a line of its own. Call it inside `catch_warnings`."""
    seen = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        line = " ".join(str(message).split())
        if line not in seen:
            seen.add(line)
            tqdm.write(f"Warning: {line}", sys.stderr)

    warnings.simplefilter("always", UserWarning)
    warnings.showwarning = show
