"""How far apart even knots lie, and the clocks that they are laid on."""

import numpy as np

from idlfm_jax.options import Options
from idlfm_jax.tables import clock
from idlfm_jax.tables.curves import Splines
from idlfm_jax.tables.panel import Panel


def lay_knots(
    panel: Panel, target: int | None, options: Options
) -> tuple[clock.ClockRule, clock.Clocks, Splines]:
    """The clocks, and the user's splines or else the finest that are worth trying."""
    chosen = options.n_basis is not None and options.time_range is not None
    period = 0.0 if chosen else clock.base_period(panel, target)
    rule = (
        clock.fixed_rule(panel, options.time_range)
        if options.time_range is not None
        else clock.learn_rule(panel, period)
    )
    if options.method == "auto" and options.n_basis is None:
        rule = clock.in_step(rule, panel, period, options.spline_degree)
    clocks, degree = clock.set_clocks(rule, panel), options.spline_degree
    if options.n_basis is not None:
        spacing = (clocks.spans.max() or 1.0) / (int(options.n_basis) - degree)
    else:
        # Bursts of close readings must not cover long empty stretches with knots.
        span, n_readings = clocks.spans.sum(), len(panel.time)
        spacing = period * 2.0 ** np.ceil(np.log2(max(span / period / (4 * n_readings + 1000), 1)))
    return rule, clocks, spaced(rule, spacing, options)


def spaced(rule: clock.ClockRule, spacing: float, options: Options) -> Splines:
    """Splines about `spacing` apart. On a time_range they fit it exactly, clamped as in the paper."""
    if rule.fixed_span is None:
        return Splines(float(spacing), options.spline_degree)
    intervals = max(round(rule.fixed_span / spacing), 1)
    # `auto` puts a factor's value at each spline's peak, so all its splines have the same shape.
    return Splines(
        rule.fixed_span / intervals, options.spline_degree, None if options.method == "auto" else intervals
    )
