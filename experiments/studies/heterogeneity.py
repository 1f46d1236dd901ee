"""The paper's second table: Settings 2.1 to 2.3."""

from ..comparison import table_study

STUDY = table_study("Subjects read at the same times, and ever less alike", ["2.1", "2.2", "2.3"])
