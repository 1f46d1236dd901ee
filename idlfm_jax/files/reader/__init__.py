"""Read tables as people have them.

A file passes through `decoding`, `layout`, `columns`, `times` and `readings`; `filenames` supplies the
labels it lacks, `merging` joins the files and `report` describes the result.
"""

from idlfm_jax.files.reader.api import parse_times, read, read_queries
from idlfm_jax.files.reader.notes import ReadWarning

__all__ = ["ReadWarning", "parse_times", "read", "read_queries"]
