"""Leave each reading of whole subjects out in turn, and let the sites of their intervals settle on that."""

import numpy as np

from idlfm_jax.core.joint import learning
from idlfm_jax.core.joint.learning import LeftOut
from idlfm_jax.fitting import thresholds
from idlfm_jax.fitting.auto import subjects
from idlfm_jax.fitting.auto.cohort import Cohort, groups
from idlfm_jax.fitting.devices import compiled, each, fetch, on_device

_left_out = compiled(learning.left_out)


def settled(cohort: Cohort) -> tuple[Cohort, LeftOut]:
    """The cohort with settled sites, and the left-out error of each of its readings."""
    cohort, found = cohort._replace(sites=cohort.sites.copy()), np.zeros((2, len(cohort.panel.time)))
    for signals in groups(cohort.record.joint):
        _settle(cohort.focused(signals), signals, found)
    return cohort, LeftOut(*found)


def _settle(cohort: Cohort, signals: np.ndarray, found: np.ndarray) -> None:
    """Write these signals' sites and errors. A subject stops by itself, so its batch has no say in them."""
    params, windows, sites = cohort.record.joint.params, cohort.whole(), cohort.sites
    batches = subjects.plan(cohort, windows)

    def one(k: int) -> None:
        data, rows, slots = cohort.data(windows, *batches[k])
        moving = np.isin(cohort.panel.signal[rows], signals)
        for _ in range(thresholds.SWEEPS):
            shift, slack = sites.at(rows)
            value, slack = (
                slots.fill(x, data.value.shape) for x in (cohort.placed.points.value[rows] + shift, slack)
            )
            left_out = fetch(_left_out(params, on_device(data._replace(value=value, slack=slack), k)))
            found[:, rows[moving]] = [x[slots][moving] for x in left_out]
            places, index = sites.among(rows[moving])
            lane, change = (
                slots.lane[moving][places],
                sites.improve(index, LeftOut(*found[:, sites.rows[index]])),
            )
            moving &= np.bincount(lane, change - thresholds.PROGRESS, len(value))[slots.lane] > 0
            if not moving.any():
                break

    list(each(one, range(len(batches))))
