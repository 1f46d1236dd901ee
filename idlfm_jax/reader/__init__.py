"""Read tables as people have them. `api` runs five stages, each of which uses only those before it.

`decoding` gives files and their text, `tables` a `Sheet` of each, `roles` its `Roles`, `times` its `Rows`,
and `merging` one long table. Devices and standards are data in `layouts.toml`; `names` has the usual names.
`cells` holds a column, `numbers` and `dates` parse one cell, and `notes` collects guesses and losses.
"""

from idlfm_jax.reader.api import parse_times, read, read_queries
from idlfm_jax.reader.notes import ReadWarning

__all__ = ["ReadWarning", "parse_times", "read", "read_queries"]
