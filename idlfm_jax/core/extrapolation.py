"""`als` with leaps along its last move, for where it crawls.

A surplus factor turns slowly toward the largest of several nearly equal directions of the noise, as in a
power iteration. A fit whose moves keep halving never leaps, and takes just the steps of `als.step`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from idlfm_jax.core import als
from idlfm_jax.core.moments import Moments
from idlfm_jax.core.objective import Loadings

_LONGEST = 3.0  # a leap, in last moves; leaps compound, so they still grow geometrically


class Course(NamedTuple):
    """Where the loadings are heading."""

    loadings: Loadings  # the best so far
    loss: Float[Array, ""]  # theirs
    pull: Loadings  # how far the step that gave them moved from its start
    leap: Loadings  # what the next step adds to them before it starts

    @property
    def start(self) -> Loadings:
        """The loadings that the next step starts from."""
        return self.loadings + self.leap


class State(NamedTuple):
    """The best fit so far, and its course."""

    fit: als.State
    course: Course


def set_out(loadings: Loadings) -> Course:
    """The course of a run that has taken no step."""
    return Course(loadings, jnp.array(jnp.inf, loadings.dtype), 0 * loadings, 0 * loadings)


def steer(course: Course, loadings: Loadings, loss: Array, tol: ArrayLike) -> tuple[Course, Bool[Array, ""]]:
    """The course after a step from its start, and whether that step is kept.

    A leap that gains less than `tol` is taken back, so the loss never rises and only a plain step ends a run.
    """
    kept = ~jnp.any(course.leap != 0) | (course.loss - loss > tol * loss)
    # Factors are defined up to a rotation, which is no move.
    left, _, right = jnp.linalg.svd(lax.stop_gradient(course.start.T @ loadings))
    start, last, last_pull = (x @ left @ right for x in (course.start, course.loadings, course.pull))
    pull, move = loadings - start, loadings - last
    leap = lax.stop_gradient(_length(pull, last_pull, move)) * move
    alive = jnp.any(loadings != 0, axis=0, keepdims=True)
    onward = Course(loadings, loss, pull, jnp.where(alive, leap, 0))
    back = set_out(course.loadings)._replace(loss=course.loss)
    return jax.tree.map(lambda new, old: jnp.where(kept, new, old), onward, back), kept


def init(fit: als.State) -> State:
    """The state of a run that starts at this fit."""
    return State(fit, set_out(fit.loadings))


def step(
    state: State, moments: Moments, penalty: ArrayLike, matrix: Array | None, tol: ArrayLike
) -> tuple[State, Float[Array, ""]]:
    """One `als.step` from the course's start. Returns the new state and the loss of its fit."""
    fit, loss = als.step(state.fit._replace(loadings=state.course.start), moments, penalty, matrix)
    course, kept = steer(state.course, fit.loadings, loss, tol)
    return State(
        jax.tree.map(lambda new, old: jnp.where(kept, new, old), fit, state.fit), course
    ), course.loss


def _length(pull: Loadings, last_pull: Loadings, move: Loadings) -> Float[Array, ""]:
    """After how many more such moves the pull along them would vanish, by the secant rule."""
    left, spent = jnp.vdot(pull, move), jnp.vdot(last_pull - pull, move)
    length = jnp.clip(jnp.where(spent > 0, left / spent, _LONGEST), 0, _LONGEST)
    crawling = jnp.any(last_pull != 0) & (2 * jnp.linalg.norm(pull) > jnp.linalg.norm(last_pull))
    return jnp.where(crawling, length, 0)
