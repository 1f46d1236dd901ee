"""What a signal does inside its windows, beyond what the curves explain. No reading can show that.

If a reading's noise lasted for its whole window, the fine signal would have the same noise. If it were new at
each of n knots, the fine signal would have n times its variance. This takes the geometric mean, the root of
n, at every scale between: the variance of an average falls with the root of its length.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from idlfm_jax.auto.arrays import Queries
from idlfm_jax.auto.problem import Problem
from idlfm_jax.record import Record
from idlfm_jax.tables.panel import keyed_uniform

_CENTRES = np.linspace(-7, 7, 561)
_MEANS = _CENTRES * ndtr(_CENTRES) + np.exp(-(_CENTRES**2) / 2) / np.sqrt(2 * np.pi)  # if cut off at zero


class Detail(NamedTuple):
    """Further normal variation at some points, in the user's units. Cut off at a floor, it keeps the mean."""

    rows: np.ndarray  # the points of signals that are read over windows
    knots: np.ndarray  # in a usual window of each one's signal
    sd: np.ndarray
    bounds: np.ndarray  # (2, row)

    @staticmethod
    def of(record: Record, problem: Problem, at: Queries, noise: np.ndarray) -> "Detail":
        """Given the variance of a reading's noise at each point, as a z-score."""
        knots = record.kinds.length[record.kinds.source][at.signal] / problem.splines.spacing
        rows = np.flatnonzero(knots > 1)
        subject, signal, _ = at.where(rows)
        sd = (
            np.sqrt(noise[rows] * (np.sqrt(knots[rows]) - 1))
            * problem.standardized.scales.scale[subject, signal]
        )
        return Detail(rows, knots[rows], sd, record.support.bounds[:, signal])

    def widen(self, summaries: np.ndarray, shares: list[float]) -> None:
        """Add it to rows of means, sds and quantiles."""
        (mean, sd), quantiles = summaries[:2, self.rows], summaries[2:, self.rows]
        centre = self._centre(mean)
        added = centre - mean + ndtri(shares)[:, None] * (np.hypot(sd, self.sd) - sd)
        summaries[2:, self.rows] = (quantiles + added).clip(*self.bounds)
        summaries[1, self.rows] = np.sqrt(sd**2 + self.sd**2 * ndtr((centre - self.bounds[0]) / self.sd))

    def drawn(self, values: np.ndarray, shocks: np.ndarray) -> np.ndarray:
        """Values at its rows, with a draw of it."""
        return (self._centre(values) + self.sd * shocks).clip(*self.bounds)

    def shocks(self, problem: Problem, at: Queries) -> Callable[..., np.ndarray]:
        """From keys to standard normal numbers at its rows: sums of steps at ever finer scales."""
        at, scales = at.where(self.rows), []
        n_scales = np.ceil(np.log(self.knots) / np.log(4))
        for k in range(int(n_scales.max(initial=0))):
            coarse, fine = (self.knots ** np.minimum(x / n_scales, 1) for x in (k, k + 1))
            step = at.time // (problem.splines.spacing * self.knots / fine)
            codes, steps = pd.MultiIndex.from_arrays([at.subject, at.signal, step]).factorize()
            size = np.sqrt((np.sqrt(fine) - np.sqrt(coarse)) / (np.sqrt(self.knots) - 1))
            scales.append((size, codes, [steps.get_level_values(x).to_numpy() for x in range(3)]))

        def one(*keys: int) -> np.ndarray:
            found = np.zeros(len(self.rows))
            for k, (size, codes, steps) in enumerate(scales):
                found += (
                    size
                    * ndtri(keyed_uniform(problem.panel.subjects, *steps, -2 - k, *keys).clip(2.0**-54))[
                        codes
                    ]
                )
            return found

        return one

    def _centre(self, mean: np.ndarray) -> np.ndarray:
        height = (mean - self.bounds[0]) / self.sd
        return mean + self.sd * np.interp(height, _MEANS, _CENTRES - _MEANS)
