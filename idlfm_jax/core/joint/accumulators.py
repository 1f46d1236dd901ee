"""Windows in the band form, by Harvey's device: a further curve adds up each window as it passes.

A window's reading would tie all its knots together, and so widen the band. Instead, each knot interval adds
its piece to an accumulator, s[m + 1] = s[m] + piece[m] + noise, and the reading is s plus its last piece.
The pieces share the reading's noise evenly. With s integrated out that is the same model, and every equation
is local. An accumulator serves one window after another, so it takes only as many as overlap.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from idlfm_jax.core.joint.linear import Linear, Windows, design
from idlfm_jax.core.splines import LocalBasis


class Accumulators(NamedTuple):
    """What they add to the normal equations. They stand after the curves, in blocks that hold both."""

    band: Float[Array, "basis block width"]
    border: Float[Array, "basis accumulator coefficient"]
    right: Float[Array, "accumulator basis"]
    log_precision: Float[Array, ""]  # summed over the pieces


def localized(model: Linear, residual: Float[Array, " point"]) -> tuple[Linear, Accumulators | None]:
    """The model whose readings are their last pieces, and the accumulators that carry the earlier ones."""
    windows = model.points.basis
    if not isinstance(windows, Windows):
        return model, None
    owner = jnp.where(model.precision[windows.owner] > 0, windows.owner, -1)
    before = jnp.roll(owner, 1, axis=0)  # the last knot interval is padding, and so idle
    adds, holds = owner >= 0, before >= 0
    closes = holds & (before != owner)
    n_earlier = jax.ops.segment_sum(adds.ravel().astype(residual.dtype), owner.ravel(), len(residual))
    precision = model.precision * (1 + n_earlier)
    adding, closing = jnp.where(adds, precision[owner], 0), jnp.where(closes, precision[before], 0)

    (n_basis, n_lanes), n_curves, width = owner.shape, model.loadings.shape[1], windows.values.shape[1]
    eye, spline = jnp.eye(n_lanes, dtype=residual.dtype)[None, :, None], jnp.arange(width)[None, None]

    def rows(reading: Array, values: Array, on_own: Array) -> Float[Array, "basis lane spline block"]:
        on_curves = values[..., None] * model.loadings[model.points.signal[reading]][:, :, None]
        return jnp.concatenate([on_curves, on_own[..., None] * eye], axis=3)

    steps = jnp.where(spline == 1, -1, (spline == 0) & (before == owner)[..., None])
    last = rows(before, jnp.asarray(windows.values)[before], (spline == 0) & closes[..., None])
    # What a last piece says of the curves alone is summed with the other readings.
    is_new = jnp.arange(n_curves + n_lanes) >= n_curves
    band = jnp.where(is_new[None, :, None, None] | is_new[None, None, None], _products(last, closing), 0)
    band += _products(rows(owner, windows.pieces, steps), adding)
    band = band.at[:, n_curves:, 0, n_curves:].add(~holds[..., None] * eye[:, :, 0])

    found = Accumulators(
        band.reshape(n_basis, n_curves + n_lanes, -1),
        closing[..., None] * design(model, model.points)[before],
        (closing * residual[before]).T,
        jnp.log(jnp.where(adds, adding, 1)).sum(),
    )
    points = model.points._replace(basis=LocalBasis(windows.first, windows.values))
    return model._replace(points=points, precision=precision), found


def _products(
    rows: Float[Array, "basis lane spline block"], precision: Float[Array, "basis lane"]
) -> Float[Array, "basis block spline block"]:
    """The band of the rows' weighted outer products. Row m starts at block m."""
    width, weighted = rows.shape[2], precision[..., None, None] * rows
    padded = jnp.pad(rows, ((0, 0), (0, 0), (0, width - 1), (0, 0)))
    products = (
        jnp.roll(jnp.einsum("mlr,mlds->mrds", weighted[:, :, k], padded[:, :, k : k + width]), k, axis=0)
        for k in range(width)
    )
    return sum(products, jnp.zeros((), rows.dtype))
