"""Tables that do not have one time to a row and one number to a cell, and would be misread as if they had."""

import re
from collections import Counter
from collections.abc import Sequence

from idlfm_jax.files.reader.cells import Column
from idlfm_jax.files.reader.notes import NotReadings
from idlfm_jax.files.reader.options import option


def refuse_lists(columns: Sequence[Column]) -> None:
    for column in columns:
        cells = [text for text in column.sample() if text]
        if cells and all(re.fullmatch(r"\[[-+\d.,\s]*\]", text) for text in cells):
            raise NotReadings(
                f"the cells of {column.name!r} hold lists, such as {cells[-1][:40]}. "
                "Reshape it to a row for each time."
            )


def refuse_time_across(columns: Sequence[Column]) -> None:
    """Refuse the minutes of an hour, or the hours of a day, side by side: steps00 to steps59."""
    numbered = [found for column in columns if (found := re.fullmatch(r"(\D*)(\d\d)(:00)?", column.name))]
    for stem, n_columns in Counter(found[1] for found in numbered).items():
        titles = [found[0] for found in numbered if found[1] == stem]
        if n_columns in (24, 60) and [int(f[2]) for f in numbered if f[1] == stem] == list(range(n_columns)):
            raise NotReadings(
                f"it seems to have a column per {'hour' if n_columns == 24 else 'minute'}, {titles[0]!r} to "
                f"{titles[-1]!r}. Reshape it to a row for each time, or if they are signals, list them in "
                f"{option('signals', 'A,B')}."
            )
