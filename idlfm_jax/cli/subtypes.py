"""`idlfm subtypes`: each subject's group, and its probability of each."""

from argparse import Namespace

import idlfm_jax as idlfm
from idlfm_jax.analysis.subtypes import check_number
from idlfm_jax.cli import sources
from idlfm_jax.cli.outputs import Result, draw, say, with_text_labels


def run(args: Namespace) -> Result:
    """The groups are found among all subjects, a saved model's included."""
    if args.method not in (None, "auto"):
        raise ValueError("Subtypes need --method auto.")
    source = sources.gather(args, seeded=True)
    check_number(args.n, source.panel)
    model = sources.model(args, source)
    table = idlfm.subtypes(model, args.n, seed=args.seed or 0)
    sizes = table["subtype"].value_counts().sort_index()
    found = f"{len(sizes)} subtypes, of {', '.join(map(str, sizes))} subjects."
    say(args, found if len(sizes) > 1 else "One subtype: the subjects do not fall into groups.")
    figure = draw(idlfm.plot.subtypes, model, table) if source.paths.figure else None
    return Result(table=with_text_labels(table.reset_index()), figure=figure, model=model, paths=source.paths)
