"""Readings of one signal at one time. As they stand, identical twins would pass for zero noise."""

import numpy as np

from idlfm_jax.tables.panel import Panel


def averaged(panel: Panel, apart: np.ndarray | None = None) -> Panel:
    """Their means, weighted by any stated errors. Those marked `apart` do not mix with the others."""
    keys = [panel.series, panel.time, panel.lengths] + ([] if apart is None else [1 * apart])
    starts = np.flatnonzero(np.any([np.diff(key, prepend=np.nan) != 0 for key in keys], axis=0))
    if len(starts) == len(panel.time):
        return panel
    first, counts = panel.where(starts), np.diff(starts, append=len(panel.time))
    weight = np.ones(len(panel.time))
    if panel.sd is not None:
        least = np.fmin.reduceat(panel.sd, starts)
        np.divide(least.repeat(counts), panel.sd, out=weight, where=panel.sd > 0)
        first = first._replace(sd=least / np.sqrt(np.add.reduceat(weight**2, starts)))
    total, count = (np.add.reduceat(weight**2 * x, starts) for x in (panel.value, 1))
    return first._replace(value=total / count)
