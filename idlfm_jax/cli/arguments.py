"""The commands and their flags. Nothing heavy is imported here, so that help appears at once."""

import argparse
from typing import Any

from idlfm_jax import __version__

_EXAMPLES = {
    "idlfm": """
  idlfm demo
  idlfm inspect exports/
  idlfm evaluate exports/ --target stress
  idlfm interpolate exports/ --target stress -o stress.csv --plot stress.png
  idlfm interpolate --help""",
    "demo": """
  idlfm demo
  idlfm demo --method als --seed 1""",
    "inspect": """
  idlfm inspect exports/
  idlfm inspect export.zip --pattern '{subject}/*' --timezone Europe/London""",
    "interpolate": """
  idlfm interpolate heart.csv stress.csv --target stress -o filled.csv
  idlfm interpolate exports/ --target stress --every 5min --missing stress=-1 --dayfirst
  idlfm interpolate study.csv --target hrv --at visits.csv --save model.npz
  idlfm interpolate new_subject.csv --model model.npz --plot new_subject.png
  idlfm interpolate export.xml --windows StepCount=total --target StepCount --every 15min""",
    "complete": """
  idlfm complete exports/ --every 5min -o wide.csv
  idlfm complete trial.csv --covariates arms.csv --at visits.csv --draws 20 --mice -o imputed.csv
  idlfm complete study.csv --bounds spo2=0:100 --discrete mood,smoking --draws 20""",
    "evaluate": """
  idlfm evaluate exports/
  idlfm evaluate heart.csv stress.csv --target stress
  idlfm evaluate study.csv --target hrv --method als --rank 3
  idlfm evaluate exports/ --target glucose --horizons 30min,2h --contributions""",
    "features": """
  idlfm features visits.csv --until 730 -o features.csv --save model.npz
  idlfm features new_patients.csv --model model.npz --until 730""",
    "subtypes": """
  idlfm subtypes visits.csv -o subtypes.csv --plot subtypes.png
  idlfm subtypes --model model.npz -n 3""",
}
_READING: dict[str, dict[str, Any]] = {
    "subject": {"metavar": "COLUMN", "help": "the column of subjects"},
    "signal": {"metavar": "COLUMN", "help": "the column of signal names, in a long table"},
    "time": {"metavar": "COLUMN", "help": "the time column, or several: Date,Hour"},
    "value": {"metavar": "COLUMN", "help": "the column of values"},
    "signals": {"metavar": "A,B", "help": "keep only these signals"},
    "missing": {"metavar": "CODE", "action": "append", "help": "a code for missing: -1 or hr=0; repeatable"},
    "pattern": {"help": "what file names mean: '{subject}_{signal}'"},
    "dayfirst": {"action": argparse.BooleanOptionalAction, "help": "whether 04/12/2016 is 4 December"},
    "time_unit": {"metavar": "UNIT", "help": "numeric times are s, ms, us, ns, excel or number"},
    "timezone": {"metavar": "ZONE", "help": "the zone of local times: Europe/London"},
    "encoding": {"metavar": "NAME", "help": "the code page: cp1251"},
    "decimal": {"metavar": "MARK", "help": "the decimal mark: . or ,"},
    "end": {"metavar": "COLUMN", "help": "the column of windows' ends, if its name is unusual"},
    "sd": {"metavar": "COLUMN", "help": "the column of each reading's stated error"},
}
_FITTING: dict[str, dict[str, Any]] = {
    "method": {"choices": ("auto", "als", "agd"), "help": "default: auto, which alone gives intervals"},
    "rank": {"metavar": "R", "type": int, "help": "the number of factors"},
    "penalty": {"metavar": "X", "type": float, "help": "the weight of the penalty, for als and agd"},
    "n_basis": {"metavar": "M", "type": int, "help": "the number of splines over the longest record"},
    "bounds": {
        "metavar": "S=LOW:HIGH",
        "action": "append",
        "help": "spo2=0:100, crp=0.5: or none; repeatable",
    },
    "discrete": {"metavar": "A,B", "help": "the ratings, counts and yes-or-no signals, or none"},
    "windows": {
        "metavar": "S=KIND",
        "action": "append",
        "help": "steps=total, or mean or running; repeatable",
    },
    "circular": {"metavar": "S=TURN", "action": "append", "help": "an angle: wind=360; repeatable"},
    "periods": {"metavar": "A,B", "help": "the cycles: 1d,7d, numbers for numeric times, or none"},
    "seed": {"metavar": "N", "type": int, "help": "fixes every random choice (default: 0)"},
}


def parser() -> argparse.ArgumentParser:
    """The parser of the whole command line."""
    about = "Fill in rarely measured signals from frequent ones."
    root = argparse.ArgumentParser(prog="idlfm", **_page("idlfm", about))
    root.add_argument("--version", action="version", version=f"idlfm {__version__}")
    commands = root.add_subparsers(dest="command", metavar="COMMAND", required=True, prog="idlfm")

    def command(name: str, usage: str, about: str) -> argparse.ArgumentParser:
        page = _page(name, f"{about[0].upper()}{about[1:]}.")
        return commands.add_parser(name, help=about, usage=f"%(prog)s {usage}[options]", **page)

    demo = command("demo", "", "fit simulated data; write idlfm_demo.csv and idlfm_demo.png")
    demo.set_defaults(sd=None)
    _add_shared(demo, reads=False)

    look = command("inspect", "FILE... ", "show what is understood of some files, and fit nothing")
    look.add_argument("files", metavar="FILE", nargs="+", help="tables, folders or zip archives")
    look.set_defaults(cache=False)
    _add_reading(look)

    fill = command("interpolate", "FILE... ", "estimate a signal where it was not measured")
    fill.add_argument("--target", metavar="S", help="the signal to fill in (default: all)")
    fill.add_argument(
        "--no-noise", dest="noise", action="store_false", help="intervals for the curve, not a reading"
    )
    fill.add_argument(
        "--quantiles",
        metavar="P,Q",
        type=lambda text: [*map(_level, text.split(","))],
        help="a column for each: 0.5",
    )
    _add_filling(fill).add_argument("--plot", metavar="FILE", help="draw one subject: png, pdf or svg")
    _add_shared(fill, reads=True)

    wide = command("complete", "FILE... ", "write a column per signal, with the gaps filled in")
    wide.add_argument("--target", metavar="S", help="the signal that matters most")
    wide.add_argument(
        "--draws", metavar="N", type=int, help="fill N numbered copies at random, for an analysis"
    )
    wide.add_argument("--mice", action="store_true", help="lay the draws out for mice::as.mids in R")
    wide.set_defaults(plot=None)
    _add_filling(wide)
    _add_shared(wide, reads=True, intervals=False)

    judge = command("evaluate", "FILE... ", "compare held-out error with that of simple rivals")
    judge.add_argument("files", metavar="FILE", nargs="+", help="tables or folders")
    judge.add_argument("--target", metavar="S", help="the signal to hold out and predict (default: each)")
    judge.add_argument("--horizons", metavar="A,B", help="forecast so far ahead too: 1h,1d, or numbers")
    judge.add_argument(
        "--contributions", action="store_true", help="fit again without each other signal, and with only it"
    )
    judge.add_argument("-o", "--output", metavar="FILE", help="write the figures as a table too")
    _add_shared(judge, reads=True)

    rows = command("features", "FILE... ", "write each subject's levels, trends and latest values")
    rows.add_argument("--until", metavar="TIME", help="use no later reading: a time, or a length such as 48h")
    rows.set_defaults(at=None, plot=None, target=None)
    _add_files(rows)
    _add_shared(rows, reads=True, intervals=False)

    groups = command("subtypes", "FILE... ", "group the subjects by their courses")
    groups.add_argument("-n", metavar="N", type=int, help="the number of groups (default: chosen)")
    groups.set_defaults(at=None, target=None)
    _add_files(groups).add_argument("--plot", metavar="FILE", help="draw the groups' curves: png, pdf or svg")
    _add_shared(groups, reads=True, intervals=False)
    return root


def reading_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords for `read`."""
    return {name: getattr(args, name) for name in _READING}


def fitting_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords for `fit` that the user gave, with signals still as text."""
    return {name: value for name in _FITTING if (value := getattr(args, name)) is not None}


def flag(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")


def _page(name: str, about: str) -> dict[str, Any]:
    return {
        "description": about,
        "epilog": f"examples:{_EXAMPLES[name]}",
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }


def _add_filling(command: argparse.ArgumentParser) -> Any:
    """Add the files and times of a command that fills in, and return the group of files."""
    when = command.add_argument_group("times (default: whenever the subject has a reading of any signal)")
    either = when.add_mutually_exclusive_group()
    either.add_argument("--at", metavar="FILE", help="a table of times; subject, signal and end are optional")
    either.add_argument("--every", metavar="STEP", help="a grid: 5min, 1h, or a number for numeric times")
    return _add_files(command)


def _add_files(command: argparse.ArgumentParser) -> Any:
    """Add the files of a command that writes a table from a model, and return their group."""
    command.add_argument("files", metavar="FILE", nargs="*", help="tables or folders; optional with --model")
    files = command.add_argument_group("files")
    files.add_argument("-o", "--output", metavar="FILE", help="csv, tsv, gz, parquet, xlsx (default: stdout)")
    either = files.add_mutually_exclusive_group()
    either.add_argument("--save", metavar="FILE", help="keep the model, readings included: model.npz")
    either.add_argument("--model", metavar="FILE", help="use a saved model, and fold in any FILE")
    return files


def _add_shared(command: argparse.ArgumentParser, *, reads: bool, intervals: bool = True) -> None:
    command.add_argument("--quiet", action="store_true", help="keep stderr for warnings and errors")
    command.add_argument(
        "--no-cache", dest="cache", action="store_false", help="do not keep compiled code for later runs"
    )
    model = command.add_argument_group("model (what is left out is chosen from the data)")
    for name, how in _FITTING.items():
        model.add_argument(flag(name), **how)
    if intervals:
        model.add_argument(
            "--level", metavar="P", type=_level, default=0.9, help="the intervals' probability (default: 0.9)"
        )
    if reads:
        model.add_argument("--covariates", metavar="FILE", help="baseline covariates, a row per subject")
        _add_reading(command)


def _add_reading(command: argparse.ArgumentParser) -> None:
    reading = command.add_argument_group("reading (needed only where the files cannot say)")
    for name, how in _READING.items():
        reading.add_argument(flag(name), **how)


def _level(text: str) -> float:
    try:
        if 0 < float(text) < 1:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"give a number between 0 and 1, such as 0.9, not {text!r}")
