"""In an editable install, this gives the folder `experiments` the name that it has in a wheel."""

from pathlib import Path

__path__ = [str(Path(__file__).parents[1])]
