"""`idlfm inspect`: what the reader makes of some files."""

import warnings
from argparse import Namespace

import idlfm_jax as idlfm
from idlfm_jax.cli.arguments import reading_options
from idlfm_jax.cli.outputs import Result
from idlfm_jax.reader import ReadWarning

_SHOWN = 12


def run(args: Namespace) -> Result:
    """The report, and a reading of each signal to check against the files."""
    with warnings.catch_warnings(action="ignore", category=ReadWarning):  # the report repeats them
        table = idlfm.read(args.files, **reading_options(args))
    firsts = table.drop_duplicates("signal").head(_SHOWN).to_string(index=False)
    return Result(f"{table.attrs['report']}\n\nEach signal's first reading:\n{firsts}")
