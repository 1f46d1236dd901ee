"""In a checkout, this stands for the folder `experiments`. A wheel has that folder here in its place."""

from pathlib import Path

__path__ = [str(Path(__file__).parents[1] / "experiments")]
