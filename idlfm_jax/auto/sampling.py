"""The segments of records that shared parameters are learned from. They bound the cost of learning."""

import numpy as np

from idlfm_jax import tuning
from idlfm_jax.auto import shapes, subjects, windows
from idlfm_jax.auto.problem import Problem, State, focused
from idlfm_jax.auto.shapes import Shape
from idlfm_jax.tables import segments as cutting
from idlfm_jax.tables.clock import window_lengths
from idlfm_jax.tables.panel import keyed_uniform
from idlfm_jax.tables.segments import Segments, ranks


def cut(problem: Problem, n_splines: int, seed: int) -> Segments:
    """Random segments of bounded total size, with readings of the target if there is one."""
    standardized, panel, spacing = problem.standardized, problem.panel, problem.splines.spacing
    longest, total = (n_splines - problem.splines.degree) * spacing, standardized.sizes.sum()
    longest = max(longest, tuning.SEGMENT_WINDOWS * window_lengths(panel).max())
    in_all = tuning.SAMPLE_READINGS * total / len(panel.time)
    if problem.visit_limit:
        longest = max(standardized.clocks.spans.max(), spacing)
    else:
        in_all = min(in_all, tuning.SAMPLE_SPLINES)
    shown = standardized.points.position * spacing
    segments = cutting.cut(panel.subject, shown, standardized.clocks.spans, longest, spacing)
    # Segments without the target still teach the rest, so they count unless they could crowd out the others.
    wanted = (panel.signal == problem.target) | (problem.target is None or total <= 8 * n_splines)
    return windows.covering(
        problem, cutting.sampled(segments, panel.subjects, wanted, in_all * spacing, seed)
    )


def batches(problem: Problem, state: State, seed: int) -> tuple[Segments, list[tuple[np.ndarray, Shape]]]:
    """Segments, of which the fullest are thinned, and random batches of them. All have one shape."""
    state, most = focused(problem, state), tuning.SEGMENT_READINGS
    # Signals show what they share where they are read together, so a crowded segment is first cut shorter.
    n_splines = most * problem.standardized.sizes.sum() / len(problem.panel.time)
    segments = cut(problem, 2 ** round(np.log2(np.clip(n_splines, *tuning.SEGMENT_SPLINES))), seed)
    if problem.visit_limit:
        most = max(tuning.VISIT_READINGS, tuning.ALL_VISIT_READINGS // len(segments.start))
        most = min(most, problem.visit_limit)
    usual = np.quantile(np.bincount(segments.segment), 0.9, method="higher")
    shape = shapes.holding(np.array([0, min(usual, most), 0, 0, 0, 0]), state.params)
    segments = _thinned(problem, segments, min(shape.points, most), seed)
    shape = shapes.holding(subjects.sizes(problem, state, segments).max(0), state.params)
    enough = tuning.STEP_READINGS / shape.points if shape.visits else tuning.STEP_SPLINES / shape.basis
    shape = shapes.filled(shape, state.params, min(2 * len(segments.start) - 1, enough))
    shape = shape._replace(segments=max(shape.segments, min(len(segments.start), 2)))
    place = ranks(segments.subject, segments.start)
    order = np.argsort(keyed_uniform(problem.panel.subjects, segments.subject, place, seed, 1), kind="stable")
    return segments, shapes.divided(order, shape)


def _thinned(problem: Problem, segments: Segments, most: int, seed: int) -> Segments:
    """At most so many readings a segment. Rare signals keep all theirs, and frequent ones a stretch.

    Among visits the stretches coincide, to show what signals share. In a long record they cover it.
    """
    if np.bincount(segments.segment).max() <= most:
        return segments
    segment = segments.segment
    signal = problem.panel.signal[segments.rows]
    n_signals = len(problem.panel.signals)
    index, signals = np.indices((len(segments.start), n_signals))
    keys = segments.subject[index], segments.start[index], seed, 2, signals * (not problem.visit_limit)
    middle = segments.start[:, None] + segments.spans[:, None] * keyed_uniform(problem.panel.subjects, *keys)
    shown = problem.standardized.points.position[segments.rows] * problem.splines.spacing
    nearness = ranks(segment * n_signals + signal, abs(shown - middle[segment, signal]))
    kept = ranks(segment, nearness) < most
    return segments._replace(rows=segments.rows[kept], segment=segment[kept])
