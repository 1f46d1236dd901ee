"""Write reproduction.md and its figures from the results files. The fixed prose is in template.md."""

import argparse
import re
from collections.abc import Callable
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from experiments import store, study
from experiments.report import figures, main_tables, real_data, setup, supplement, validity

_TEMPLATE = Path(__file__).with_name("template.md")
_DOCS = Path(__file__).parents[2] / "docs"

Drawing = Callable[[pd.DataFrame], Figure | None]

# Each study's paragraphs and tables, and its figure with a description.
_SECTIONS: dict[str, tuple[Callable[[pd.DataFrame], list[str]], Drawing | None, str]] = {
    "multiresolution": (main_tables.section, figures.errors, "Test error of each draw"),
    "heterogeneity": (main_tables.section, figures.errors, "Test error of each draw"),
    "many_signals": (main_tables.section, figures.errors, "Test error of each draw"),
    "missingness": (supplement.missingness, None, ""),
    "rank": (supplement.rank, figures.ranks, "How often each rank is chosen"),
    "downstream": (supplement.downstream, None, ""),
    "extrapolation": (supplement.extrapolation, figures.horizons, "Error by horizon"),
    "penalties": (supplement.penalties, None, ""),
    "convergence": (supplement.convergence, figures.rates, "Error beside the rate in the theorems"),
    "validity": (validity.section, None, ""),
    "real_data": (real_data.section, figures.curves, "Readings and fits for one subject"),
}


def main(argv: list[str]) -> int:
    """Run `python -m experiments report`."""
    parser = argparse.ArgumentParser(prog="python -m experiments report", description=__doc__)
    add = parser.add_argument
    add("--results", type=Path, default=store.RESULTS, metavar="FOLDER", help="default: experiments/results")
    add("--out", type=Path, default=_DOCS, metavar="FOLDER", help="default: docs")
    args = parser.parse_args(argv)
    print(write(args.results, args.out))
    return 0


def write(results: Path, folder: Path) -> Path:
    """Fill each {{name}} of the template. A study without results is marked as not run."""
    if not results.is_dir():
        raise FileNotFoundError(f"There is no folder {results}. Run a study first, or set --results.")
    parts = {"methods": setup.methods(), "studies": setup.studies(results)}
    for name in _SECTIONS:
        blocks = [block for path in setup.files(results, name) for block in _blocks(name, path, folder)]
        parts[name] = "\n\n".join(filter(None, blocks)) or f"Not run yet: `python -m experiments {name}`."
    template = _TEMPLATE.read_text(encoding="utf-8")
    if unknown := set(re.findall(r"{{(\w+)}}", template)) - set(parts):
        raise ValueError(f"{_TEMPLATE.name} asks for {sorted(unknown)}. Choose from {list(parts)}.")
    folder.mkdir(parents=True, exist_ok=True)
    page = folder / "reproduction.md"
    page.write_text(re.sub(r"{{(\w+)}}", lambda match: parts[match[1]], template), encoding="utf-8")
    return page


def _blocks(name: str, path: Path, folder: Path) -> list[str]:
    """The text of one results file. Its figure is saved in `folder`."""
    table, found = store.read(path), study.load(name)
    if table.empty:
        return []
    section, draw, description = _SECTIONS[name]
    table = setup.in_order(table, found)
    if name == "real_data":
        # Its options name the table, so they are expected to differ from the defaults.
        blocks = [f"### {real_data.title(path)}", *section(table)]
    else:
        blocks = [setup.departures(table, found), *section(table)]
    if draw and (figure := draw(table)):
        image = Path("figures", f"{path.stem}.png")
        figures.save(figure, folder / image)
        blocks.append(f"![{description}]({image.as_posix()})")
    return blocks
