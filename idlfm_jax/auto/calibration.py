"""Intervals from the errors that the model really makes, next to readings and far from them."""

from functools import partial

import jax
import numpy as np
from scipy.special import ndtr

from idlfm_jax import tuning
from idlfm_jax.auto import learning
from idlfm_jax.auto.problem import Problem, State, focused, groups
from idlfm_jax.core import intervals, misfits
from idlfm_jax.core.calibration import SCORES, shrunk, slopes
from idlfm_jax.core.intervals import Sites
from idlfm_jax.core.joint.learning import LeftOut
from idlfm_jax.record import Calibration
from idlfm_jax.tables import missingness, splits, widths
from idlfm_jax.tables.panel import keyed_uniform
from idlfm_jax.tables.quantiles import quantiles
from idlfm_jax.tables.support import Support


def learn(problem: Problem, state: State, support: Support, seed: int) -> Calibration:
    """Per signal, the quantiles of its errors when one reading is left out, and when many are at once."""
    found = _of_group(problem, focused(problem, state), support, seed)
    for signals in groups(problem, state)[1:]:
        new = _of_group(problem, focused(problem, state, signals), support, seed)
        mine = np.isin(np.arange(len(new.extra)), signals)
        found = new._replace(
            sd=np.where(mine, new.sd, found.sd),
            quantiles=np.where(mine[:, None], new.quantiles, found.quantiles),
            widths=jax.tree.map(partial(np.where, mine), new.widths, found.widths),
        )
    return found if found.widths and found.widths.between.any() else found._replace(widths=None)


def subjects_widths(problem: Problem, state: State, learned: widths.Widths, left_out: LeftOut) -> np.ndarray:
    """The (subject, signal) factors for calibrated errors, given every reading's left-out error."""
    return learned.of_series(problem.panel, _sizes(problem, left_out), _scales(problem, state))


def _of_group(problem: Problem, state: State, support: Support, seed: int) -> Calibration:
    panel, target = problem.panel, problem.target
    sample = learning.stack(problem, state, seed, tuning.CALIBRATION_BATCHES)

    def errors(hidden: np.ndarray, scored: np.ndarray) -> np.ndarray:
        """The (2, reading) left-out errors and their variances. Those not scored have zeros."""
        return np.array(learning.left_out(sample, state, hidden)) * scored

    leads = missingness.one_at_each_time(panel, seed) if target is None else panel.signal == target
    # Whatever goes missing along with a reading is hidden with it, for a share of them at a time, to keep the
    # rest much as it is. A small sample can afford to give every share its turn.
    companions, accompanied = missingness.companions(panel, leads, seed)
    uniform = keyed_uniform(panel.subjects, panel.subject, panel.time, seed, 3)
    turn = (uniform * tuning.TURNS).astype(int)
    affordable = tuning.CALIBRATION_BATCHES // sample.schedule.n_batches
    turns = range(np.clip(affordable * companions.any(), 1, tuning.TURNS))
    near = LeftOut(*np.sum([errors(companions & (turn == k), turn * accompanied == k) for k in turns], 0))
    hidden = _gaps(problem, leads, uniform, seed)
    far = LeftOut(*errors(hidden, hidden))

    sizes, scales = _sizes(problem, near), _scales(problem, state)
    differences = widths.learn(panel, sizes, scales)
    factors = differences.of_readings(panel, sizes, scales)
    both = (_table(problem, state, left_out, factors, seed) for left_out in (near, far))
    sd, tables = map(np.array, zip(*both, strict=True))
    # A discrete signal's cuts already give it its shape, so it takes only their scale.
    tables = np.where(support.discrete[:, None], slopes(tables) * SCORES, tables)
    # The parameters were fitted to these very readings, which flatters a scarce signal's errors.
    tables *= np.sqrt(1 + tuning.FITTED_PARAMETERS / np.maximum(panel.signal_sums(), 1))[:, None]
    return Calibration(sd, tables, SCORES, np.zeros(len(panel.signals)), differences)


def _gaps(problem: Problem, leads: np.ndarray, uniform: np.ndarray, seed: int) -> np.ndarray:
    """Blocks of readings to hide, and without a target single times too, with their companions.

    A block would take all of a short series. That is cut instead to the span of another subject's.
    """
    panel, untargeted = problem.panel, problem.target is None
    shares = tuning.HIDDEN_ANY if untargeted else np.where(leads, tuning.HIDDEN_TARGET, tuning.HIDDEN_BESIDE)
    hidden = np.where(
        splits.shorter_than_blocks(panel)[panel.signal],
        missingness.outside_other_records(panel, seed),
        splits.uniforms(panel, None, seed + 1, blocks=True) < shares,
    )
    hidden |= untargeted & leads & (uniform < tuning.HIDDEN_ANY)
    return hidden | missingness.companions(panel, leads & hidden, seed)[0]


def _sizes(problem: Problem, left_out: LeftOut) -> np.ndarray:
    """The size of each error over its sd. It is NaN for intervals, and where none `_counts`."""
    exact = _counts(problem, left_out) & ~problem.inexact
    return abs(left_out.error) / np.sqrt(np.where(exact, left_out.variance, np.nan))


def _counts(problem: Problem, left_out: LeftOut) -> np.ndarray:
    """Which readings have an error that a new one might have too. A misfit does, unless it is wild."""
    is_mistake = problem.wild & (misfits.slack(left_out, problem.reach) > 0)
    return (left_out.variance > 0) & ~is_mistake


def _scales(problem: Problem, state: State) -> np.ndarray:
    """About how much the model scales each series: its curves and its noise may differ in that."""
    return np.exp(state.params.scaling.mean(0) * problem.activity)


def _table(
    problem: Problem, state: State, left_out: LeftOut, factors: np.ndarray, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each signal's mean sd, and the quantiles of its errors over their sd and their series' `factors`."""
    rows = np.flatnonzero(_counts(problem, left_out))
    held = problem.panel.where(rows)
    sites, left_out = jax.tree.map(lambda x: x[rows], (state.sites, left_out))
    uniforms = keyed_uniform(held.subjects, held.subject, held.signal, held.time, seed, 4)
    errors = intervals.drawn_errors(problem.ends[:, rows], Sites(*sites), left_out, uniforms)
    count, sd = held.signal_sums(), np.sqrt(left_out.variance)
    found = np.nan_to_num(quantiles(held.by_signal(errors / sd / factors[rows]), ndtr(SCORES).tolist()))
    return np.where(count > 0, held.signal_sums(sd), 1) / np.maximum(count, 1), shrunk(found, count[:, None])
