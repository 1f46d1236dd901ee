"""Which readings to hold out. That depends on the reading alone, not on the rows around it."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from idlfm_jax import tuning
from idlfm_jax.tables.clock import sampling_periods
from idlfm_jax.tables.panel import Panel, keyed_uniform, relabel


def uniforms(panel: Panel, target: int | None, seed: int, *, blocks: bool = False) -> np.ndarray:
    """A uniform number for each reading of the target (or of any signal), and infinity for the rest.

    With `blocks`, the readings in a block of 24 sampling periods share their number.
    """
    when = panel.time
    if blocks:
        when = when // _block_lengths(panel)[panel.signal]
    uniforms = keyed_uniform(panel.subjects, panel.subject, panel.signal, when, seed)
    return uniforms if target is None else np.where(panel.signal == target, uniforms, np.inf)


def _block_lengths(panel: Panel) -> np.ndarray:
    return tuning.BLOCK_PERIODS * np.nan_to_num(sampling_periods(panel), nan=1.0)


def folds(
    data: Any,
    panel: Panel,
    target: int | None,
    validation: Any,
    holdout: float,
    seed: int,
    read: Callable[..., Panel],
) -> list[tuple[Panel, Panel]]:
    """Training and held-out readings, for the `validation` argument of `sweep`. `read` takes a table."""
    if not (isinstance(holdout, numbers.Real) and 0 < float(holdout) < 1):
        raise ValueError(f"holdout must lie between 0 and 1, not {holdout!r}.")
    if (
        isinstance(data, pd.DataFrame)
        and np.shape(validation) == (len(data),)
        and np.asarray(validation).dtype == bool
    ):
        validation = data[np.asarray(validation)]
    if isinstance(validation, pd.DataFrame):
        held = relabel(read(validation, like=panel), panel.subjects, panel.signals)
        twins = np.isin(panel.series + 1j * panel.time, held.series + 1j * held.time)
        pairs = [(panel.where(~twins), held)]
    else:
        if isinstance(validation, numbers.Integral) and 2 <= int(validation) <= 100:
            fold = np.floor(uniforms(panel, target, seed) * int(validation))
            masks = [fold == k for k in range(int(validation))]
        elif validation is None or (isinstance(validation, str) and validation in ("random", "blocks")):
            masks = [uniforms(panel, target, seed, blocks=validation == "blocks") < holdout]
        else:
            raise ValueError(
                "validation must be 'random', 'blocks', a number of folds from 2 to 100, a table of "
                f"held-out readings or a boolean mask of the table's rows; got {validation!r}."
            )
        pairs = [(panel.where(~mask), panel.where(mask)) for mask in masks]
    if not all(len(part.value) for pair in pairs for part in pair):
        raise ValueError(
            "This validation leaves no readings to fit or none to score: there are too few for it."
        )
    return pairs
