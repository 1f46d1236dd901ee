"""From the options `basis`, `knots`, `n_basis` and `length_scale` to a basis and its clock."""

from collections.abc import Callable

import numpy as np

from idlfm_jax import tuning
from idlfm_jax.options import Options
from idlfm_jax.spacing import lay_knots
from idlfm_jax.tables import clock
from idlfm_jax.tables.bases import Checked, Fourier, Kernels, Own, Uneven, agree
from idlfm_jax.tables.clock import ClockRule
from idlfm_jax.tables.curves import Basis
from idlfm_jax.tables.panel import Panel


def lay(panel: Panel, target: int | None, options: Options) -> tuple[ClockRule, Basis]:
    """The user's basis. Without a size, it is the finest that is worth trying."""
    if options.fixes_size:
        rule, basis = (
            _own(panel, options.basis, options) if callable(options.basis) else _on_knots(panel, options)
        )
        if options.n_basis not in (None, basis.size):
            raise ValueError(f"n_basis is {options.n_basis}, but this basis has {basis.size} functions.")
        return rule, basis
    if options.has_even_splines:
        return lay_knots(panel, target, options)[::2]
    degree, size = options.spline_degree, options.n_basis
    rule, clocks, finest = lay_knots(panel, target, options._replace(n_basis=size and size + degree))
    span, most = float(clocks.spans.max() or 1), int(finest.sizes(clocks.spans).max())
    if options.knots is not None:
        shares = np.linspace(0, 1, int(size or most) - degree + 1)[1:-1]
        knots = np.unique(np.quantile(clocks.read(panel.subject, panel.time), shares))
        return rule, _uneven(knots, span, degree)
    size = int(size or min(most, tuning.GLOBAL_FUNCTIONS))
    spacing = span / (size - 1)
    if options.basis == "fourier":
        return rule, Fourier(spacing, size, 0.0, size - 1.0)
    return rule, Kernels(spacing, size, 0.0, size - 1.0, options.length_scale or spacing)


def _uneven(knots: np.ndarray, span: float, degree: int) -> Uneven:
    """On (0, span), with the sorted knots that lie inside."""
    inner = knots[(knots > 0) & (knots < span)]
    stop = len(inner) + 1.0
    clamped = np.pad(np.r_[0, inner / (span / stop), stop], degree, "edge")
    return Uneven(span / stop, len(inner) + degree + 1, 0.0, stop, degree, clamped)


def _on_knots(panel: Panel, options: Options) -> tuple[ClockRule, Uneven]:
    """On `time_range`, or else over the readings and the knots."""
    knots, degree = np.sort(panel.timeline.encode(options.knots, panel.timeline)[1]), options.spline_degree
    start, stop = np.r_[knots[:1], panel.time].min(), np.r_[knots[-1:], panel.time].max()
    rule = ClockRule(start, np.inf, np.inf, (stop - start) or 1.0, open_ended=True)
    if options.time_range is not None:
        rule = clock.fixed_rule(panel, options.time_range)
    knots, span = knots - rule.origin, float(rule.fixed_span or 0)
    if ((knots < 0) | (knots > span)).any():
        raise ValueError("Some knots lie outside time_range. Widen it, or leave them out.")
    basis = _uneven(knots, span, degree)
    if np.unique(basis.knots, return_counts=True)[1].max() > degree + 1:
        raise ValueError(f"A knot may be repeated {degree + 1} times at most, which lets the curves jump.")
    return rule, basis


def _own(panel: Panel, function: Callable, options: Options) -> tuple[ClockRule, Own]:
    start, span = panel.time.min(), np.ptp(panel.time) or 1.0
    if options.time_range is not None:
        clocks = clock.set_clocks(clock.fixed_rule(panel, options.time_range), panel)
        start, span = clocks.start[0], clocks.spans[0]
    times = np.unique(panel.time[:: len(panel.time) // 64 + 1])
    values = Checked(function, panel.timeline)(times)
    size, half = values.shape[1], len(times) // 2
    spacing, checked = 2 ** np.floor(np.log2(span / size)), Checked(function, panel.timeline, size)
    if not agree(checked(times[half:]), values[half:]):
        raise ValueError(
            "basis gives a time other values when it is asked for fewer times. Each row must depend on its "
            "own time alone: fix any range or knots outside the function."
        )
    rule = ClockRule(0.0, np.inf, np.inf, span, open_ended=True)
    return rule, Own(spacing, size, start / spacing, (start + span) / spacing, checked)
