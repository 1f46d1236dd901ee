"""Batches of subjects as the arrays that `core.als` and `core.agd` take: moments, penalties and readings."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from idlfm_jax.core import LocalBasis, Readings, compute_moments, penalties
from idlfm_jax.core.moments import DenseMoments, Moments
from idlfm_jax.core.splines import even_knots
from idlfm_jax.options import Options
from idlfm_jax.runtime import batching
from idlfm_jax.runtime.batching import Batch
from idlfm_jax.runtime.devices import add_up, compiled, each, fetch, put, shard
from idlfm_jax.tables.bases import Global
from idlfm_jax.tables.curves import Basis, Observations, Splines

_ANCHOR = 1e-6  # a trace of ridge in the derivative penalty, or a line through one reading is not unique


class Piece(NamedTuple):
    """One batch's data, on the device."""

    batch: Batch
    moments: Moments
    matrix: jax.Array | None  # the derivative penalty's, per segment
    readings: Readings | None  # for a user's loss, which moments cannot give


def prepare(
    points: Observations, sizes: np.ndarray, basis: Basis, n_signals: int, rank: int, options: Options
) -> list[Piece]:
    """Sum the readings into batches. Gradient descent takes all subjects as one."""
    if options.method == "agd":
        batches = [one_batch(sizes, n_signals, basis.degree, options)]
    else:
        batches = batching.plan(sizes, n_signals, rank, basis.degree)
    return list(each(lambda b: piece(points, b, len(sizes), basis, n_signals, options), batches))


def one_batch(sizes: np.ndarray, n_signals: int, degree: int, options: Options) -> Batch:
    """All subjects at once. A penalty that compares them gets a row for each."""
    lay_out = batching.whole if options.compares_subjects else batching.packed
    return lay_out(sizes, n_signals, degree)


def piece(
    points: Observations,
    batch: Batch,
    n_segments: int,
    basis: Basis,
    n_signals: int,
    options: Options,
) -> Piece:
    """One batch's moments and penalty."""
    points = batch.select(points, n_segments)[1]
    moments = batch_moments(points, batch, basis, n_signals)
    matrix = roughness(basis, batch) if options.penalty_kind == "derivative" else None
    if not options.loss:
        return Piece(batch, *shard((moments, matrix)), None)
    batching.check_readings(len(points.value), basis.degree + 1)
    return Piece(batch, *put((moments, matrix)), padded(batch_readings(points, batch, basis), batch))


def batch_readings(points: Observations, batch: Batch, basis: Basis) -> Readings:
    """A batch's points, in its rows and on its splines."""
    first, values = basis.basis(points.position, batch.sizes[points.segment])
    first += batch.offsets[points.segment]
    rows = values.T if isinstance(basis, Global) else LocalBasis(first, values.T)
    return Readings(batch.rows[points.segment], points.signal, rows, points.value)


def batch_moments(points: Observations, batch: Batch, basis: Basis, n_signals: int) -> Moments:
    """The moments of a batch's points, summed on the host a slice at a time."""
    step = max(batching.BATCH_FLOATS // (basis.degree + 1), 1)
    slices = (points.where(slice(first, first + step)) for first in range(0, len(points.value) or 1, step))
    readings = (batch_readings(some, batch, basis) for some in slices)
    return add_up(compute_moments(some, batch.width, n_signals, batch.length) for some in readings)


def padded(readings: Readings, batch: Batch) -> Readings:
    """On the device, in a number that similar tables share."""
    subject = batching.lengthened(readings.subject, batch.width)
    return put(jax.tree.map(batching.lengthened, readings)._replace(subject=subject))


def roughness(basis: Basis, batch: Batch) -> Any:
    """The derivative penalty's matrix for each row of the batch."""
    if isinstance(basis, Splines):
        return fetch(_roughness(batch.ends(), basis.degree, bool(basis.clamp)))
    if isinstance(basis, Global):
        return global_roughness(basis, batch.width)
    band = fetch(_uneven_roughness(basis.knots, basis.degree, min(basis.degree, 2)))
    return (band + _ANCHOR * np.eye(1, basis.degree + 1))[None].repeat(batch.width, 0)


def global_roughness(basis: Global, n_rows: int) -> Any:
    """Likewise, and traced if the basis is."""
    return (basis.roughness() + _ANCHOR * np.eye(basis.size))[None].repeat(n_rows, 0)


def penalty_function(options: Options, piece: Piece) -> Partial:
    """The penalty on W as a pytree, so that it can be an argument of compiled code."""
    if options.penalty_kind == "derivative":
        is_dense = isinstance(piece.moments, DenseMoments)
        return Partial(penalties.quadratic if is_dense else penalties.roughness, matrix=piece.matrix)
    if options.penalty_kind == "total_variation":
        linked = np.arange(1, piece.batch.length) < piece.batch.ends()[:, :-1]
        return Partial(penalties.linked_variation, linked=linked[:, None])
    if options.penalty_kind == "fused_lasso":
        present = np.arange(piece.batch.length) < piece.batch.sizes[:, None]
        return Partial(penalties.fused_where, present=present[:, None])
    return Partial(options.penalty_kind if callable(options.penalty_kind) else penalties.ridge)


def _roughness_bands(ends: jax.Array, degree: int, clamped: bool) -> jax.Array:
    """Each row's penalty on its second derivative (first, for linear splines), in units of knot spacing."""
    length = ends.shape[1]
    knots = even_knots(0.0, float(length - degree), length, degree, clamped=clamped)
    stops = ends[:, : length - degree, None] - degree - 0.5  # one for each knot interval
    bands = jax.vmap(lambda stop: penalties.roughness_matrix(knots, degree, min(degree, 2), stop))(stops)
    return bands.at[..., 0].add(_ANCHOR)


_roughness = compiled(_roughness_bands, "degree", "clamped")
_uneven_roughness = compiled(penalties.roughness_matrix, "degree", "derivative")
