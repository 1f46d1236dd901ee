"""The default model: its parameters, its data, and what can be asked of the two.

    z_ij(t) = population_j(t, covariates_i) + terms(t)' b_ij + predictors_i(t)' c_i
              + f_j' W_i B(t) + own_ij(t) + noise

z is a transformed, standardized reading. Given the parameters, all that belongs to a subject is jointly
Gaussian, so there is one likelihood and one posterior. A part is left out by giving it no columns.
"""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from idlfm_jax.core import dense, kernels
from idlfm_jax.core.joint import covariance_form, linear, precision_form
from idlfm_jax.core.joint.linear import Latent, Linear, Points, Times, Visits, Windows
from idlfm_jax.core.splines import LocalBasis
from idlfm_jax.core.types import HostOrDevice, expect_shape

LEAST_VARIANCE = 1e-9  # of a coefficient, so that the covariance can be factored where an sd is zero


class Params(NamedTuple):
    """What all subjects share. Any real values make a valid model, so they can follow a gradient."""

    loadings: Float[HostOrDevice, "signal rank"]  # the paper's F
    own: Float[HostOrDevice, " own"]  # the sd of each own curve
    dynamics: Float[HostOrDevice, "curve order"]  # of factors, then own curves: see `kernels.rates`
    spread: Float[HostOrDevice, " curve"]  # the sd of a subject's weights about `Data.centre`
    log_noise: Float[HostOrDevice, " signal"]  # of the sd
    scaling: Float[HostOrDevice, "2 signal"]  # how far a subject's curves, and noise, follow `Data.activity`
    population: Float[HostOrDevice, "signal covariate term"]
    individual: Float[HostOrDevice, "signal first_terms"]  # the sd of what is a signal's alone in b
    linked: Float[HostOrDevice, "signal first_terms link"]  # loadings of what signals share in b
    factor_levels: Float[HostOrDevice, " rank"]  # the sd of a subject's level of each factor: part of b
    regression: Float[HostOrDevice, " predictor"]  # the mean of c
    regression_sd: Float[HostOrDevice, " first_predictors"]  # the other predictors' c is the same for all


class Data(NamedTuple):
    """Subjects' readings. Every array has a leading axis of subjects, or none has."""

    points: Points
    value: Float[HostOrDevice, "*subject point"]
    weight: Float[HostOrDevice, "*subject point"]  # divides the noise variance; zero marks padding
    slack: Float[
        HostOrDevice, "*subject point"
    ]  # is added to it: for a stated error, an interval or a misfit
    size: Int[HostOrDevice, "*subject"]  # how many weights are not padding
    covariates: Float[HostOrDevice, "*subject covariate"]  # the first is 1
    activity: Float[HostOrDevice, "*subject signal"]  # the log of how much more it moves than is usual
    own: Int[HostOrDevice, "*subject own"]  # the signal of each own curve; the same for all subjects
    target: Int[HostOrDevice, "*subject"]  # the signal that is regressed
    centre: Latent  # added to the prior mean of the weights, and of all terms' and predictors' coefficients
    # How far each weight strays from the one before. For splines, a factor on each innovation's variance, or
    # None for all ones. For visits, the time between them settles that.
    volatility: Float[HostOrDevice, "*subject curve basis"] | Visits | None


class Posterior(NamedTuple):
    """One subject, given its readings."""

    mean: Latent
    covariance: precision_form.Covariance | covariance_form.Covariance  # either has `coefficients`


class Prediction(NamedTuple):
    """A normal distribution for each point. A new reading has the variance `variance + noise`."""

    mean: Float[Array, " point"]
    variance: Float[Array, " point"]
    noise: Float[Array, " point"]


def log_likelihood(params: Params, data: Data) -> Float[Array, ""]:
    """The log density of one or many subjects' readings, with curves and coefficients integrated out."""
    _check(params, data)

    def one(subject: Data) -> Array:
        return _form(subject).log_likelihood(_linear(params, subject), _residual(params, subject))

    if not data.size.ndim:
        return one(data)
    # With `own` outside the map, what depends on the parameters alone is computed once.
    return jax.vmap(lambda subject: one(subject._replace(own=data.own[0])))(data).sum()


def condition(params: Params, data: Data) -> Posterior:
    """The posterior of one subject."""
    _check(params, data, alone=True)
    return Posterior(*_form(data).posterior(_linear(params, data), _residual(params, data)))


def predict(params: Params, data: Data, posterior: Posterior, at: Points) -> Prediction:
    """The distribution of one subject's signals at any points."""
    if isinstance(at.basis, Windows):
        raise ValueError("predict takes points, not windows. For a window's distribution, evaluate draws.")
    variance = _form(data).variance(_linear(params, data), posterior.covariance, _departing(params, data, at))
    mean = evaluate(params, data, posterior.mean, at)
    return Prediction(mean, jnp.maximum(variance, 0), noise_variance(params, data)[at.signal])


def draw(key: PRNGKeyArray, params: Params, data: Data) -> Latent:
    """A draw from one subject's posterior, to `evaluate`. Map it over keys: they share one factorization.

    It is a draw from the prior, moved by the posterior mean of what that draw misses (Matheron's rule).
    """
    _check(params, data, alone=True)
    model = _linear(params, data)
    prior, departures = _from_prior(key, model, _form(data))
    return jax.tree.map(jnp.add, prior, _form(data).mean(model, _residual(params, data) - departures))


def simulate(key: PRNGKeyArray, params: Params, data: Data) -> tuple[Float[Array, " point"], ...]:
    """New values for the readings of a subject like this one, as their mean and their departures from it."""
    return _expected(params, data, data.points), _from_prior(key, _linear(params, data), _form(data))[1]


def moved(params: Params, change: Params, data: Data, mean: Latent) -> Latent:
    """The derivative of one subject's posterior `mean` along a change in the parameters.

    Map it over changes: unlike `jax.jvp` of `condition`, they share one factorization. With the readings'
    score held, the mean is explicit. What the readings then miss is made up for as in `draw`.
    """
    model, seen = _linear(params, data), data.weight > 0
    score = model.precision * (_residual(params, data) - linear.fitted(model.loadings, mean, model.points))

    def implied(params: Params) -> tuple[Latent, Array]:
        model = _linear(params, data)
        pull = linear.pulls(model, score)
        latent = Latent(_form(data).correlated(model, pull.weights), model.prior @ pull.coefficients)
        fitted = linear.fitted(model.loadings, latent, model.points)
        noise = score / jnp.where(seen, model.precision, 1)
        return latent, _residual(params, data) - fitted - noise

    latent, missed = jax.jvp(implied, (params,), (change,))[1]
    return jax.tree.map(jnp.add, latent, _form(data).mean(model, missed))


def whitened(params: Params, data: Data) -> tuple[Float[Array, "point point"], Float[Array, " point"]]:
    """The `whitening` of one subject in the covariance form, and the residuals that it applies to."""
    residual = jnp.where(data.weight > 0, _residual(params, data), 0)
    return covariance_form.whitening(_linear(params, data)), residual


def evaluate(params: Params, data: Data, latent: Latent, at: Points) -> Float[Array, " point"]:
    """One subject's signals without noise, for given weights and coefficients.

    Between visits, a curve is what its weights lead one to expect, and so is smoother than a true draw.
    """
    if isinstance(at.basis, Times):
        assert isinstance(data.volatility, Visits)
        times, values, centre = at.basis
        weights = kernels.interpolate(params.dynamics, data.volatility.times, latent.weights, times)
        latent = latent._replace(weights=weights)
        data = data._replace(centre=data.centre._replace(weights=centre))
        at = at._replace(basis=LocalBasis(jnp.arange(len(times)), values))
    loadings = _loadings(params, data) * params.spread[None]
    return _expected(params, data, at) + linear.fitted(loadings, latent, _departing(params, data, at))


def noise_variance(params: Params, data: Data) -> Float[Array, " signal"]:
    """Of one subject's readings."""
    return jnp.exp(2 * (params.log_noise + params.scaling[1] * data.activity))


def coefficient_covariance(params: Params) -> Float[Array, "coefficient coefficient"]:
    """Of b and c over subjects: low rank plus diagonal."""
    linked = links(params).reshape(params.individual.size, -1)
    linked = jnp.pad(linked, ((0, len(params.regression_sd)), (0, 0)))
    alone = jnp.r_[params.individual.ravel(), params.regression_sd]
    rounding = 100 * jnp.finfo(linked.dtype).eps * (linked**2).sum(1)  # so that float32 can factor it too
    return linked @ linked.T + jnp.diag(alone**2 + rounding + LEAST_VARIANCE)


def links(params: Params) -> Float[Array, "signal first_terms link"]:
    """The low-rank part of b. With the factors' levels, a rare signal needs no links of its own."""
    levels = (params.loadings * params.factor_levels[None])[:, None]
    levels = jnp.pad(levels, ((0, 0), (0, params.linked.shape[1] - 1), (0, 0)))
    return jnp.concatenate([params.linked, levels], axis=2)


def _form(data: Data) -> ModuleType:
    return covariance_form if isinstance(data.volatility, Visits) else precision_form


def _from_prior(key: PRNGKeyArray, model: Linear, form: ModuleType) -> tuple[Latent, Float[Array, " point"]]:
    """A draw from the prior, and its noisy readings. Padding comes last, and so changes no other shock."""
    keys, dtype, root = jax.random.split(key, 3), model.precision.dtype, dense.root(model.prior)
    prior = Latent(form.simulate(keys[0], model), root @ jax.random.normal(keys[1], root.shape[:1], dtype))
    sd = lax.rsqrt(jnp.where(model.precision > 0, model.precision, 1))
    noise = sd * jax.random.normal(keys[2], sd.shape, dtype)
    return prior, linear.fitted(model.loadings, prior, model.points) + noise


def _loadings(params: Params, data: Data) -> Float[Array, "signal curve"]:
    """The factors' loadings, then the own curves': each of those is a factor that loads on one signal."""
    own = jax.nn.one_hot(data.own, len(params.loadings), dtype=params.own.dtype).T * params.own[None]
    return jnp.c_[params.loadings, own]


def _scaled(params: Params, data: Data, at: Points) -> Points:
    """The points, with the subject's scale folded into their splines and predictors."""
    scale = jnp.exp(params.scaling[0] * data.activity)
    basis = at.basis._replace(values=at.basis.values * scale[at.signal][:, None])
    if isinstance(basis, Windows):
        basis = basis._replace(pieces=basis.pieces * scale[at.signal][basis.owner][..., None])
    return at._replace(basis=basis, predictors=at.predictors * scale[data.target])


def _departing(params: Params, data: Data, at: Points) -> Points:
    """The scaled points, with only the terms and predictors on which subjects differ."""
    at = _scaled(params, data, at)
    n_terms, n_predictors = params.individual.shape[1], len(params.regression_sd)
    return at._replace(terms=at.terms[:, :n_terms], predictors=at.predictors[:, :n_predictors])


def _expected(params: Params, data: Data, at: Points) -> Float[Array, " point"]:
    """The mean of a subject like this one, before its readings are seen."""
    population = jnp.einsum("jcp,c->jp", params.population, data.covariates)
    typical = Latent(
        data.centre.weights, data.centre.coefficients + jnp.r_[population.ravel(), params.regression]
    )
    return linear.fitted(_loadings(params, data), typical, _scaled(params, data, at))


def _residual(params: Params, data: Data) -> Float[Array, " point"]:
    return jnp.where(data.weight > 0, data.value, 0) - _expected(params, data, data.points)


def _linear(params: Params, data: Data) -> Linear:
    visits, volatility = (
        (data.volatility, None) if isinstance(data.volatility, Visits) else (None, data.volatility)
    )
    return Linear(
        _loadings(params, data) * params.spread[None],
        params.dynamics,
        coefficient_covariance(params),
        _departing(params, data, data.points),
        data.weight / (noise_variance(params, data)[data.points.signal] + data.weight * data.slack),
        data.target,
        data.size,
        data.centre.weights.shape[1],
        jnp.ones_like(data.centre.weights) if volatility is None else volatility,
        visits,
    )


def _check(params: Params, data: Data, *, alone: bool = False) -> None:
    """Name an array whose shape does not fit the others'."""
    subjects = () if alone else data.size.shape[:1]
    expect_shape("data.size", data.size, subjects, "use vmap for several subjects" if alone else "")
    expect_shape("params.loadings", params.loadings, (None, None))
    (n_signals, rank), n_own, n_predictors = params.loadings.shape, params.own.size, params.regression.size
    n_points, n_terms = data.points.terms.shape[-2:]
    for name, shape in {
        "own": (n_own,),
        "dynamics": (rank + n_own, None),
        "spread": (rank + n_own,),
        "log_noise": (n_signals,),
        "scaling": (2, n_signals),
        "population": (n_signals, data.covariates.shape[-1], n_terms),
        "individual": (n_signals, set(range(n_terms + 1))),
        "linked": (*params.individual.shape, None),
        "factor_levels": (rank,),
        "regression": data.points.predictors.shape[-1:],
        "regression_sd": (set(range(n_predictors + 1)),),
    }.items():
        expect_shape(f"params.{name}", getattr(params, name), shape)
    for name, array, shape in [
        ("value", data.value, (n_points,)),
        ("weight", data.weight, (n_points,)),
        ("slack", data.slack, (n_points,)),
        ("points.signal", data.points.signal, (n_points,)),
        ("activity", data.activity, (n_signals,)),
        ("own", data.own, (n_own,)),
        ("centre.weights", data.centre.weights, (rank + n_own, None)),
    ]:
        expect_shape(f"data.{name}", array, subjects + shape)
