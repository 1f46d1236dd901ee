"""Read tables as people have them.

`files` finds them, and `sheets` loads each as `text`, as a `typed` table or through one of the `adapters`.
`columns` gives the columns their roles, helped by the known `layouts`, and `readings` parses the cells.
`filenames` supplies the labels that a file lacks. `gathering` runs those steps over all the files,
`merging` joins them and `report` describes the result.
"""

from idlfm_jax.files.reader.api import parse_times, read, read_queries
from idlfm_jax.files.reader.notes import ReadWarning

__all__ = ["ReadWarning", "parse_times", "read", "read_queries"]
