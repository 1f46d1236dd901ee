"""How far apart even knots lie, and the clocks that they are laid on."""

import numpy as np
import pandas as pd

from idlfm_jax import tuning
from idlfm_jax.options import Options
from idlfm_jax.tables import clock
from idlfm_jax.tables.curves import Splines
from idlfm_jax.tables.panel import Panel


def lay_knots(
    panel: Panel, target: int | None, options: Options, *, visits: bool = False
) -> tuple[clock.ClockRule, clock.Clocks, Splines]:
    """The clocks, and the user's splines or else the finest that are worth trying."""
    chosen = options.n_basis is not None and options.time_range is not None
    period = 0.0 if chosen else clock.base_period(panel, target)
    if options.method == "auto" and not chosen:
        period = _affordable(panel, period)
    rule = (
        clock.fixed_rule(panel, options.time_range)
        if options.time_range is not None
        else clock.learn_rule(panel, period, visits=visits)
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
        regressed = options.method == "auto" and options.has("regression") and target is not None
        if (
            regressed
            and not visits
            and len(panel.signals) > 1
            and span / period > tuning.FINE_SPLINES
            and (panel.signal == target).sum() > tuning.REGRESSED_READINGS
        ):
            spacing = max(spacing, 2 * period)
    return rule, clocks, spaced(rule, spacing, options)


def _affordable(panel: Panel, period: float) -> float:
    """The well-sampled signals' period, which a rare target gains from, or a multiple up to `period`."""
    finest = clock.base_period(panel, None)
    times = pd.Series(panel.time).groupby(panel.subject)
    multiple = min((times.max() - times.min()).sum() / tuning.FINEST_SPLINES, period) // finest
    return min(period, finest * max(multiple, 1))


def spaced(rule: clock.ClockRule, spacing: float, options: Options) -> Splines:
    """Splines about `spacing` apart. On a time_range they fit it exactly, clamped as in the paper."""
    if rule.fixed_span is None:
        return Splines(float(spacing), options.spline_degree)
    intervals = max(round(rule.fixed_span / spacing), 1)
    # The autoregressive prior needs every spline to have the same shape.
    return Splines(
        rule.fixed_span / intervals, options.spline_degree, None if options.method == "auto" else intervals
    )
