"""The paper's first table: Settings 1.1 to 1.3."""

from ..comparison import table_study

STUDY = table_study("Signals read at different rates and times", ["1.1", "1.2", "1.3"])
