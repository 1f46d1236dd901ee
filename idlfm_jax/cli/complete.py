"""`idlfm complete`: a column for each signal, with its gaps filled once or in numbered draws."""

from argparse import Namespace

import idlfm_jax as idlfm
from idlfm_jax.cli import filling
from idlfm_jax.cli.outputs import Result, with_text_labels


def run(args: Namespace) -> Result:
    """A row for each draw, subject and time."""
    if args.draws is None and args.mice:
        raise ValueError("--mice lays out draws: say how many with --draws.")
    if args.draws is not None and (args.draws < 1 or args.method not in (None, "auto")):
        raise ValueError("--draws takes a positive number, and needs --method auto.")
    task = filling.prepare(args, wide=True, n_copies=(args.draws or 1) + args.mice)
    at = task.rows if args.every is None else task.rows[["subject"]]
    table = idlfm.complete(task.model, at, args.draws, every=args.every, seed=args.seed or 0, mice=args.mice)
    return Result(table=with_text_labels(table), model=task.model, paths=task.paths)
