"""One subject's readings as a linear Gaussian model: what either form of the algebra is handed.

    residual_n = loadings[j_n]' W B_n + terms_n' b[j_n] + predictors_n' c + noise_n

Each row of W is a stationary curve of unit variance: the weights of even splines, or the curve itself at the
times of `Visits`. The coefficients are b, a row per signal, then c.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from idlfm_jax.core.moments import spline_sums
from idlfm_jax.core.splines import LocalBasis
from idlfm_jax.core.types import HostOrDevice


class Visits(NamedTuple):
    """In place of splines: each weight is the curve at a time, and each point sees one weight.

    Kernels are costly, so they are taken of each distinct lag once. `pairs` has a row for each visit that has
    readings, and a column for each at which a variance may be wanted.
    """

    times: Float[HostOrDevice, "*subject basis"]  # sorted, in knot spacings
    row: Int[HostOrDevice, "*subject basis"]
    column: Int[HostOrDevice, "*subject basis"]
    pairs: Int[HostOrDevice, "*subject row column"]  # which of the lags parts two visits
    lags: Float[HostOrDevice, "*subject lag"]


class Windows(NamedTuple):
    """In place of a `LocalBasis`, where some readings are means over windows of time.

    A window is cut at the knots into pieces. `first` and `values` are of its last piece, as of a point.
    The earlier ones lie in one lane of a table with a row for each knot interval.
    """

    first: Int[HostOrDevice, "*subject point"]
    values: Float[HostOrDevice, "*subject point band"]
    owner: Int[HostOrDevice, "*subject basis lane"]  # the point whose piece that is, or -1
    pieces: Float[HostOrDevice, "*subject basis lane band"]  # splines' integrals over the window's length


class Times(NamedTuple):
    """In place of a `LocalBasis`, to predict at any times where the weights are those of `Visits`."""

    times: Float[HostOrDevice, " point"]  # as `Visits.times`
    values: Float[HostOrDevice, "point 1"]  # ones
    centre: Float[HostOrDevice, "curve point"]  # as `Data.centre.weights`


class Points(NamedTuple):
    """Places where one subject is read, or is to be predicted. The target's come first."""

    signal: Int[HostOrDevice, "*subject point"]
    basis: LocalBasis | Windows
    terms: Float[HostOrDevice, "*subject point term"]  # functions of time: one, a line, daily waves, bends
    predictors: Float[HostOrDevice, "*subject target_point predictor"]  # zero at other signals' points


class Latent(NamedTuple):
    """How one subject departs from the population."""

    weights: Float[HostOrDevice, "curve basis"]  # of the factors, then of the own curves
    coefficients: Float[HostOrDevice, " coefficient"]


class Linear(NamedTuple):
    """The prior, and how the readings see it."""

    loadings: Float[Array, "signal curve"]
    dynamics: Float[Array, "curve order"]  # as in `Params`
    prior: Float[Array, "coefficient coefficient"]  # the coefficients' covariance
    points: Points
    precision: Float[Array, " point"]  # of each reading's noise; zero for padding
    target: Int[Array, ""]
    size: Int[Array, ""]  # weights from here on are padding
    n_basis: int
    volatility: Float[Array, "curve basis"]  # of splines
    visits: Visits | None


def split(coefficients: Float[Array, "coefficient ..."], n_signals: int, n_terms: int) -> tuple[Array, Array]:
    """b as (signal, term, ...), and c."""
    b, c = jnp.split(coefficients, [n_signals * n_terms])
    return b.reshape(n_signals, n_terms, *coefficients.shape[1:]), c


def along(curves: Float[Array, "signal basis ..."], points: Points) -> Float[Array, "point ..."]:
    """Each point's own signal's curve there."""
    owner, basis = _pieces(points.basis)
    local = curves[jnp.asarray(points.signal)[owner][:, None], basis.indices]
    found = (local * jnp.expand_dims(basis.values, range(2, local.ndim))).sum(1)
    return found if isinstance(owner, slice) else jax.ops.segment_sum(found, owner, len(points.signal))


def design(model: Linear, points: Points) -> Float[Array, "point coefficient"]:
    """What multiplies each coefficient in the fitted values."""
    mine = jax.nn.one_hot(points.signal, len(model.loadings), dtype=points.terms.dtype)
    terms = (mine[:, :, None] * points.terms[:, None]).reshape(len(mine), -1)
    return jnp.c_[terms, lengthened(points.predictors, points)]


def lengthened(head: Float[Array, "target_point ..."], points: Points) -> Float[Array, "point ..."]:
    """Values at the target's points, with zeros for the others.

    It looks rows up because XLA (jaxlib 0.10) can fuse a `pad` into the product before it, and then crash.
    """
    if not len(head):
        return jnp.zeros((len(points.signal), *head.shape[1:]), head.dtype)
    return jnp.take(head, jnp.arange(len(points.signal)), axis=0, mode="fill", fill_value=0)


def fitted(loadings: Float[Array, "signal curve"], latent: Latent, points: Points) -> Float[Array, " point"]:
    """The right side of the model, less its noise."""
    b, c = split(latent.coefficients, len(loadings), points.terms.shape[1])
    curves = along(loadings @ latent.weights, points)
    return curves + (points.terms * b[points.signal]).sum(1) + lengthened(points.predictors @ c, points)


def pulls(model: Linear, score: Float[Array, " point"]) -> Latent:
    """The slope of `score @ fitted` in the weights and coefficients."""
    (signal, basis, terms, predictors), n_signals = model.points, len(model.loadings)
    owner, (first, values) = _pieces(basis)
    rows = (score[owner][:, None] * values)[..., None]
    cross = spline_sums(rows, jnp.asarray(signal)[owner], first, n_signals, model.n_basis)[..., 0]
    b = jax.ops.segment_sum(score[:, None] * terms, signal, n_signals)
    return Latent((cross @ model.loadings).T, jnp.r_[b.ravel(), score[: len(predictors)] @ predictors])


def _pieces(basis: LocalBasis | Windows) -> tuple[Array | slice, LocalBasis]:
    """The point that each piece belongs to, and the pieces' splines."""
    if isinstance(basis, LocalBasis):
        return slice(None), basis
    first = jnp.indices(basis.owner.shape, basis.first.dtype)[0].ravel()
    values = jnp.concatenate([basis.values, basis.pieces.reshape(len(first), -1)])
    owner = jnp.r_[jnp.arange(len(basis.first), dtype=basis.owner.dtype), basis.owner.ravel()]
    return owner, LocalBasis(jnp.r_[basis.first, first], jnp.where(owner[:, None] >= 0, values, 0))
