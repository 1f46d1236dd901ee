"""The supplement's first table: Settings 3.1 to 3.3."""

from ..comparison import table_study

STUDY = table_study("Multiresolution sampling with 101 signals", ["3.1", "3.2", "3.3"], n_signals=101)
