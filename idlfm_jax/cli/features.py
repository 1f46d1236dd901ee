"""`idlfm features`: a row of numbers for each subject."""

import contextlib
from argparse import Namespace

import idlfm_jax as idlfm
from idlfm_jax.analysis import past
from idlfm_jax.cli import sources
from idlfm_jax.cli.outputs import Result, with_text_labels


def run(args: Namespace) -> Result:
    """Of the files' subjects, or without files of the saved model's."""
    if args.method not in (None, "auto"):
        raise ValueError("Features need --method auto.")
    source, until = sources.gather(args), args.until
    if until is not None and source.panel.timeline.kind == "numbers":
        with contextlib.suppress(ValueError):  # it may be an elapsed time, such as 47:37
            until = float(until)
    past.up_to(source.panel, until)  # a mistake in it must not cost a fit
    model = sources.model(args, source)
    table = idlfm.features(model, until).loc[source.subjects.rename("subject")]
    return Result(table=with_text_labels(table.reset_index()), model=model, paths=source.paths)
