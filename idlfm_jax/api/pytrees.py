"""`with_params` and `points`: between an `auto` model and the pytrees of `core.joint`."""

import numpy as np
import pandas as pd

from idlfm_jax.api.model import Model, record_of
from idlfm_jax.api.prediction import locate, queries
from idlfm_jax.auto import levels, streams
from idlfm_jax.auto.problem import prepare
from idlfm_jax.core import joint


def with_params(model: Model, params: joint.Params) -> Model:
    """The model with other shared parameters, of the shapes of `model.params`.

    Its `data`, transforms, correction and `loss` stay as they are. `sample` and `predict(noise=False)` take
    the parameters as known: to carry their uncertainty, call this once for each draw of them.
    """
    record = record_of(model)
    if record.method != "auto":
        raise ValueError(f"with_params takes a model fitted by method 'auto', not {record.method!r}.")
    if not isinstance(params, joint.Params):
        raise TypeError(f"params must be joint.Params, like model.params; got {type(params).__name__}.")
    params = joint.Params(*(np.array(x, float) for x in params))
    for name, new, old in zip(params._fields, params, model.params, strict=True):
        if new.shape != old.shape:
            raise ValueError(f"params.{name} has the shape {new.shape}, but the model's has {old.shape}.")
        if not np.isfinite(new).all():
            raise ValueError(f"params.{name} holds numbers that are not finite.")
    unsolved = tuple(one._replace(weights=one.weights[:0], solution=None) for one in record.individuals)
    return Model(record._replace(individuals=unsolved).sharing(params=params, given=True))


def points(model: Model, at: pd.DataFrame) -> joint.Points:
    """One subject's rows, in order, for `joint.predict` and `joint.evaluate` with its part of `model.data`.

    `at` is as for `predict`, at any times.
    """
    record = record_of(model)
    if record.method != "auto":
        raise ValueError(f"points takes a model fitted by method 'auto', not {record.method!r}.")
    record, where = locate(record, queries(record, at))
    if len(where.subjects) != 1:
        raise ValueError(f"points takes the rows of one subject; these are of {len(where.subjects)}.")
    if where.lengths.any():
        raise ValueError("points takes no windows. Leave out the column end, or call predict.")
    problem = prepare(record)
    places, level = (
        streams.described(problem, where)[0],
        levels.posterior(problem, where)[0, len(problem.raw) :],
    )
    moments = streams.moments(problem, where.subject, where.time)
    return joint.Points(moments, places._replace(mean=places.mean + level))
