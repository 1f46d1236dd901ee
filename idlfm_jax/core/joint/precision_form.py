"""The posterior through its precision: a band for the weights, with a dense border for the coefficients.

Its cost is linear in a record's length and cubic in the number of curves, so it suits long records.
The weights are eliminated first, which leaves a small Schur complement for the coefficients.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from idlfm_jax.core import banded, dense, priors
from idlfm_jax.core.joint.accumulators import Accumulators, localized
from idlfm_jax.core.joint.linear import Latent, Linear, Points, along, lengthened, pulls, split
from idlfm_jax.core.moments import contract, lagged, mirrored, normal_band, spline_sums
from idlfm_jax.core.splines import LocalBasis, band_rows

_STRETCH = 64  # knots at a time, since whole bands and borders cost more to allocate than to compute with


class Covariance(NamedTuple):
    """As much of the posterior covariance as a prediction needs. A signal's curve is loadings[j]' W."""

    curves: Float[Array, "basis signal band"]  # of a curve's weights m and m + d
    crossed: Float[Array, "basis coefficient"]  # of a coefficient with the weights of its own signal's curve
    coefficients: Float[Array, "coefficient coefficient"]
    weights: Float[Array, "curve basis band"]  # of each row of W with itself


class _Precision(NamedTuple):
    """The parts of the matrix [[band, border], [border', corner]], which is built a stretch at a time.

    The band is the `normal_band` of the first three, and border[m, r, c] = sums[m, c] * coupled[r, c].
    The corner leaves out the coefficients' prior. That is often nearly singular, so it is never inverted.
    Windows' accumulators are further curves, with no loadings and no prior, but with entries of their own.
    """

    loadings: Float[Array, "signal curve"]
    gram: Float[Array, "basis signal band"]
    prior: Float[Array, "basis curve band"]
    sums: Float[Array, "basis coefficient"]
    coupled: Float[Array, "curve coefficient"]  # the loadings of each coefficient's signal
    corner: Float[Array, "coefficient coefficient"]
    added: tuple[Array, ...] = ()  # those entries, of the band and of the border


class _Factor(NamedTuple):
    """The factor [[U, whitened], [0, S]] of the posterior precision."""

    band: banded.Band  # U
    whitened: Float[Array, "basis curve coefficient"]
    covariance: Float[Array, "coefficient coefficient"]  # inv(S'S), that of the coefficients
    schur: Float[Array, "coefficient coefficient"]  # what the readings alone say of the coefficients
    log_determinant: Float[Array, ""]  # less that of the coefficients' prior precision


def log_likelihood(model: Linear, residual: Float[Array, " point"]) -> Float[Array, ""]:
    """The log density of the residuals."""
    model, accumulators = localized(model, residual)
    seen = model.precision > 0
    noise = jnp.where(seen, jnp.log(jnp.where(seen, model.precision, 1) / (2 * jnp.pi)), 0).sum()
    curves = _each_curve(priors.log_determinant, model)
    constant = noise + curves.sum() - model.precision @ residual**2
    constant += accumulators.log_precision if accumulators else 0
    precision, right = _equations(model, accumulators, residual)
    return constant / 2 + _log_normalizer(precision, model.prior, right)


def mean(model: Linear, residual: Float[Array, " point"]) -> Latent:
    """The posterior mean."""
    precision, right = _equations(*localized(model, residual), residual)
    weights, coefficients = _solve(_factor(precision, model.prior), right)
    return Latent(weights[: len(model.dynamics)], coefficients)


def posterior(model: Linear, residual: Float[Array, " point"]) -> tuple[Latent, Covariance]:
    """The posterior mean and covariance."""
    (precision, right), n_curves = _equations(*localized(model, residual), residual), len(model.dynamics)
    factor = _factor(precision, model.prior)
    solved = _solve(factor, right)
    found = _second_moments(precision, factor, jax.tree.map(jnp.zeros_like, solved))
    covariance = Covariance(found.gram, found.sums, found.corner, found.prior.swapaxes(0, 1)[:n_curves])
    return solved._replace(weights=solved.weights[:n_curves]), covariance


def variance(model: Linear, covariance: Covariance, points: Points) -> Float[Array, " point"]:
    """The posterior variance of the fitted values."""
    signal, basis, terms, predictors = points
    assert isinstance(basis, LocalBasis)
    n_signals, n_terms = len(model.loadings), terms.shape[1]
    b_with_curve, c_with_curve = split(covariance.crossed.T, n_signals, n_terms)
    total = jnp.zeros(len(signal), terms.dtype)
    for k, first in enumerate(basis.values.T):
        band = covariance.curves[basis.first + k, signal]
        for d, second in enumerate(basis.values.T[k:]):
            total += (2 if d else 1) * first * second * band[:, d]

    with_b, with_c = split(covariance.coefficients, n_signals, n_terms)
    within = jnp.einsum("jtju->jtu", with_b[..., : n_signals * n_terms].reshape(2 * (n_signals, n_terms)))
    total += (terms * (2 * along(b_with_curve.mT, points) + (within[signal] * terms[:, None]).sum(2))).sum(1)

    head = len(predictors)
    c_with_b, c_with_c = split(with_c.T, n_signals, n_terms)
    with_rest = (c_with_curve.T[basis.indices[:head]] * basis.values[:head, :, None]).sum(1)
    with_rest += terms[:head] @ c_with_b[model.target]
    return total + lengthened((predictors * (2 * with_rest + predictors @ c_with_c)).sum(1), points)


def correlated(model: Linear, vectors: Float[Array, "curve basis"]) -> Float[Array, "curve basis"]:
    """Each curve's prior covariance times its vector."""
    return _each_curve(priors.covariance_times, model, vectors)


def simulate(key: PRNGKeyArray, model: Linear) -> Float[Array, "curve basis"]:
    """Weights drawn from the prior."""
    shocks = jax.random.normal(key, model.volatility.T.shape, model.precision.dtype)
    return _each_curve(priors.simulate, model, shocks.T)


def _each_curve(function: Callable[..., Array], model: Linear, *rows: Array) -> Array:
    def one(dynamics: Array, volatility: Array, *rest: Array) -> Array:
        return function(dynamics, model.size, volatility, *rest)

    return jax.vmap(one)(priors.constrained(model.dynamics), model.volatility, *rows)


def _precision(model: Linear) -> _Precision:
    (signal, basis, terms, predictors), loadings = model.points, model.loadings
    n_signals, n_terms, head = len(loadings), terms.shape[1], len(predictors)
    weighted = model.precision[:, None] * basis.values
    rows = [band_rows(basis.values) * model.precision[:, None, None], weighted[..., None] * terms[:, None]]
    sums = spline_sums(jnp.concatenate(rows, axis=2), signal, basis.first, n_signals, model.n_basis)
    gram, with_terms = jnp.split(sums, [basis.values.shape[1]], axis=2)
    regressed = weighted[:head, :, None] * predictors[:, None]
    with_predictors = spline_sums(regressed, 0, basis.first[:head], 1, model.n_basis)[:, 0]

    prior = _each_curve(priors.precision, model)
    gram = jnp.pad(gram, ((0, 0), (0, 0), (0, prior.shape[2] - gram.shape[2])))
    sums = jnp.c_[with_terms.reshape(model.n_basis, -1), with_predictors]
    owner = jnp.r_[jnp.arange(n_signals).repeat(n_terms), jnp.full(predictors.shape[1], model.target)]

    products = model.precision[:, None, None] * terms[:, :, None] * terms[:, None]
    within, eye = jax.ops.segment_sum(products, signal, n_signals), jnp.eye(n_signals, dtype=terms.dtype)
    within = (within[:, :, None] * eye[:, None, :, None]).reshape(n_signals * n_terms, -1)
    scaled = model.precision[:head, None] * predictors
    across = (eye[model.target][:, None, None] * (terms[:head].T @ scaled)[None]).reshape(len(within), -1)
    corner = jnp.block([[within, across], [across.T, predictors.T @ scaled]])
    return _Precision(loadings, gram, prior.swapaxes(0, 1), sums, loadings[owner].T, corner)


def _equations(
    model: Linear, accumulators: Accumulators | None, residual: Array
) -> tuple[_Precision, Latent]:
    """The posterior precision, and the right side that it solves for the mean."""
    precision, right = _precision(model), pulls(model, model.precision * residual)
    if accumulators is None:
        return precision, right
    same, more, n_curves = (0, 0), (0, len(accumulators.right)), len(model.dynamics)
    precision = precision._replace(
        loadings=jnp.pad(precision.loadings, (same, more)),
        prior=jnp.pad(precision.prior, (same, more, same)),
        coupled=jnp.pad(precision.coupled, (more, same)),
        added=(accumulators.band, jnp.pad(accumulators.border, (same, (n_curves, 0), same))),
    )
    return precision, right._replace(weights=jnp.concatenate([right.weights, accumulators.right]))


def _factor(precision: _Precision, prior: Array) -> _Factor:
    def step(carry: tuple, stretch: tuple[Array, ...]) -> tuple[tuple, tuple[Array, Array]]:
        (above, pending, schur), (gram, curves, sums, *added) = carry, stretch
        band = normal_band(precision.loadings, gram.swapaxes(0, 1), curves.swapaxes(0, 1))
        border = sums[:, None] * precision.coupled[None]
        if added:
            band, border = band + added[0], border + added[1]
        above, band = banded.cholesky_after(above, band)
        pending, whitened = banded.forward_after(pending, band, border)
        return (above, pending, schur - jnp.tensordot(whitened, whitened, 2 * [(0, 1)])), (band, whitened)

    n_curves, width = precision.prior.shape[1], precision.prior[0].size
    above = banded.no_rows(n_curves, width, prior.dtype)
    pending = banded.no_blocks(n_curves, width, len(prior), prior.dtype)
    rows = precision.gram, precision.prior, precision.sums, *precision.added
    (_, _, schur), (band, whitened) = _by_stretch(step, (above, pending, precision.corner), rows)
    lower = dense.root(prior)
    inner = dense.inverse_root(jnp.eye(len(prior), dtype=prior.dtype) + lower.T @ schur @ lower)
    log_determinant = banded.log_determinant(band) - 2 * jnp.log(jnp.diag(inner)).sum()
    root = lower @ inner.T
    return _Factor(band, whitened, root @ root.T, schur, log_determinant)


def _solve(factor: _Factor, right: Latent) -> Latent:
    band, whitened = factor.band, factor.whitened
    z = banded.forward(band, right.weights.T[..., None])
    coefficients = factor.covariance @ (right.coefficients - jnp.tensordot(z[..., 0], whitened))
    return Latent(banded.backward(band, z - whitened @ coefficients[:, None])[..., 0].T, coefficients)


def _second_moments(precision: _Precision, factor: _Factor, mean: Latent) -> _Precision:
    """E[z z'] for a posterior with this mean, gathered onto each part of the precision that it multiplies."""
    loadings, (w, b), covariance = precision.loadings, mean, factor.covariance
    (n_curves, width), pairs = factor.band.shape[1:], loadings[:, :, None] * loadings[:, None]

    def step(carry: tuple, stretch: tuple[Array, ...]) -> tuple[tuple, tuple]:
        (corner, later, on_pairs, on_coupled), (band, whitened, gram, sums, nearby) = carry, stretch
        # Given the coefficients, the weights have the covariance `inverse`, and move by -coupling @ b.
        corner, inverse = banded.inverse_before(corner, band)
        first, coupling = banded.backward_before(later, band, whitened)
        border, reached = coupling @ -covariance, jnp.concatenate([coupling, *(x[None] for x in later)])
        through = jnp.stack([border @ reached[d : d + len(band)].mT for d in range(len(later) + 1)], axis=1)
        products = inverse.reshape(len(band), n_curves, -1, n_curves).swapaxes(1, 2) - through
        products += nearby[:, :1, :, None] * nearby[:, :, None]  # the mean's `weight_products`, for a stretch
        border += nearby[:, 0, :, None] * b[None, None]

        on_pairs += contract(gram.swapaxes(0, 1), products)
        on_coupled += (border * sums[:, None]).sum(0)
        on_gram = jnp.einsum("mdrs,jrs->mjd", products, pairs)
        on_prior = jnp.diagonal(products, axis1=2, axis2=3).mT
        on_sums = sum((border * precision.coupled[None]).swapaxes(0, 1))
        on_added = (jnp.moveaxis(products, 1, 3), border) if precision.added else ()
        return (corner, first, on_pairs, on_coupled), (on_gram, on_prior, on_sums, *on_added)

    start = banded.no_corner(n_curves, width, b.dtype), banded.no_blocks(n_curves, width, len(b), b.dtype)
    nearby = jnp.moveaxis(lagged(w, width // n_curves), 0, 2)
    (_, _, on_pairs, on_coupled), (on_gram, on_prior, on_sums, *on_added) = _by_stretch(
        step,
        (*start, jnp.zeros_like(pairs), jnp.zeros_like(precision.coupled)),
        (factor.band, factor.whitened, precision.gram, precision.sums, nearby),
        reverse=True,
    )
    on_loadings, on_corner = jnp.matvec(on_pairs, loadings), covariance + jnp.outer(b, b)
    return _Precision(on_loadings, on_gram, on_prior, on_sums, on_coupled, on_corner, tuple(on_added))


def _by_stretch(step: Callable, carry: tuple, rows: tuple[Array, ...], *, reverse: bool = False) -> tuple:
    """`lax.scan` over stretches of knots, in place of single ones."""
    n_basis, length = len(rows[0]), math.gcd(len(rows[0]), _STRETCH)
    stretches = tuple(x.reshape(n_basis // length, length, *x.shape[1:]) for x in rows)
    carry, found = lax.scan(step, carry, stretches, reverse=reverse)
    return carry, tuple(x.reshape(n_basis, *x.shape[2:]) for x in found)


@jax.custom_jvp
def _log_normalizer(precision: _Precision, prior: Array, right: Latent) -> Array:
    """(right' inv(P) right - log det P - log det prior) / 2, where P is the posterior precision."""
    return _with_parts(precision, prior, right)[0]


def _with_parts(precision: _Precision, prior: Array, right: Latent) -> tuple[Array, _Factor, Latent]:
    factor = _factor(precision, prior)
    solved = _solve(factor, right)
    return (_inner(right, solved) - factor.log_determinant) / 2, factor, solved


@_log_normalizer.defjvp
def _log_normalizer_jvp(
    primals: tuple[_Precision, Array, Latent], tangents: tuple[_Precision, Array, Latent]
) -> tuple[Array, Array]:
    """Fisher's identity, in place of a tape: the slope in `right` is E[z], and that in P is -E[z z'] / 2."""
    value, factor, solved = _with_parts(*primals)
    (precision, _, right), (w, b) = primals, solved
    found = _second_moments(precision, factor, solved)
    # Each entry off the diagonal stands for its mirror image too.
    found = found._replace(
        gram=mirrored(found.gram) / 2, prior=mirrored(found.prior) / 2, corner=found.corner / 2
    )
    score = right.coefficients - (w @ precision.sums * precision.coupled).sum(0) - precision.corner @ b
    if precision.added:
        on_band, on_border = found.added
        found = found._replace(added=((mirrored(on_band).mT / 2).reshape(factor.band.shape), on_border))
        score -= jnp.tensordot(w.T, precision.added[1])
    in_prior = (jnp.outer(score, score) - factor.schur + factor.schur @ factor.covariance @ factor.schur) / 2
    return value, _inner((w, b, in_prior), (*tangents[2], tangents[1])) - _inner(found, tangents[0])


def _inner(first: tuple, second: tuple) -> Array:
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return jnp.stack([(a * b).sum() for a, b in pairs]).sum()
