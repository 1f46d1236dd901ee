"""Leave each reading of whole subjects out in turn, and let the sites of their intervals settle on that."""

from collections.abc import Callable

import numpy as np

from idlfm_jax.core import joint
from idlfm_jax.core.joint import learning
from idlfm_jax.core.joint.learning import LeftOut
from idlfm_jax.fitting import thresholds
from idlfm_jax.fitting.auto import subjects
from idlfm_jax.fitting.auto.cohort import Cohort, groups
from idlfm_jax.fitting.devices import compiled, each, fetch, on_device
from idlfm_jax.fitting.tracing import stored

_Errors = Callable[[np.ndarray, np.ndarray], LeftOut]  # of a batch, given its values and their slack
_left_out = compiled(stored(learning.left_out), one_core=True)
_whitened = subjects.mapped(joint.model.whitened)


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
        errors = (_updated if data.volatility is None else _afresh)(params, data, k)
        for _ in range(thresholds.SWEEPS):
            shift, slack = sites.at(rows)
            value, slack = (
                slots.fill(x, data.value.shape) for x in (cohort.placed.points.value[rows] + shift, slack)
            )
            found[:, rows[moving]] = [x[slots][moving] for x in errors(value, slack)]
            places, index = sites.among(rows[moving])
            lane, change = (
                slots.lane[moving][places],
                sites.improve(index, LeftOut(*found[:, sites.rows[index]])),
            )
            moving &= np.bincount(lane, change - thresholds.PROGRESS, len(value))[slots.lane] > 0
            if not moving.any():
                break

    list(each(one, range(len(batches))))


def _afresh(params: joint.Params, data: joint.Data, k: int) -> _Errors:
    return lambda value, slack: fetch(
        _left_out(params, on_device(data._replace(value=value, slack=slack), k))
    )


def _updated(params: joint.Params, data: joint.Data, k: int) -> _Errors:
    """The covariance form is factored once. Only the sites then change, which Woodbury's identity follows."""
    root, residual = fetch(_whitened(params, on_device(data, k)))
    (lane, _), is_site = np.indices(residual.shape, sparse=True), data.slack > 0
    sites = np.argsort(~is_site, axis=1, kind="stable")[:, : is_site.sum(1).max()]
    first_score = (root @ residual[..., None]).mT @ root
    first_precision = np.einsum("lmn,lmn->ln", root, root)
    rows = root[lane, :, sites] @ root  # of the inverse covariance
    block = rows[lane, :, sites]

    def errors(value: np.ndarray, slack: np.ndarray) -> LeftOut:
        moved, added = (value - data.value)[lane, sites, None], (slack - data.slack)[lane, sites, None]
        lost = np.linalg.solve(np.eye(sites.shape[1]) + added * block, added * rows)
        score = (first_score + moved.mT @ rows)[:, 0]
        score = score - (score[lane, sites][:, None] @ lost)[:, 0]
        precision = first_precision - (rows * lost).sum(1)
        return LeftOut(score / precision, 1 / precision - slack)

    return errors
