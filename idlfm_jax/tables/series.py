"""Looking up a subject's readings of one signal around any times, for many subjects at once."""

from typing import NamedTuple

import numpy as np

from idlfm_jax.tables.panel import Panel

_MARGIN = 1000.0  # sampling periods beyond a record's ends; further out, all times are alike
_FADING = 12  # sampling periods, in which a reading's say falls to 1/e


class Series(NamedTuple):
    """One signal's readings on a line. Two readings of no subject stand at either end."""

    subject: np.ndarray
    place: np.ndarray
    value: np.ndarray  # less its subject's level
    rows: np.ndarray  # of the readings, without those at the ends
    levels: np.ndarray  # by subject, as are the counts
    counts: np.ndarray

    def after(self, place: np.ndarray) -> np.ndarray:
        """The first reading at or after each place."""
        return np.searchsorted(self.place, place)

    def nearest(self, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest reading to each place, and how much say it has there, from one down to zero."""
        after = self.after(place)
        near = after - (place - self.place[after - 1] < self.place[after] - place)
        return near, np.exp(-abs(self.place[near] - place) / _FADING)

    def between(self, subject: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Straight lines between each subject's readings, which hold their values past its first and last."""
        last = 1 + np.cumsum(self.counts)[subject]
        ends = self.place[last + 1 - self.counts[subject]], self.place[last]
        return (self.counts[subject] > 0) * np.interp(places.clip(*ends), self.place, self.value)


def lined_up(
    readings: Panel, at: Panel, period: float, signals: np.ndarray
) -> tuple[np.ndarray, np.ndarray, dict[int, Series]]:
    """Z-scores and queries on one line, in sampling periods, on which subjects follow one another far apart.

    Gives each query's subject, numbered from zero, and its place; and the series of these signals.
    """
    n = len(readings.time)
    subjects, time = np.r_[readings.subject, at.subject], np.r_[readings.time, at.time]
    subject = np.cumsum(np.bincount(subjects) > 0)[subjects] - 1
    n_subjects = subject.max(initial=-1) + 1
    first, last = np.zeros((2, n_subjects))
    starts = np.flatnonzero(np.diff(subject[:n], prepend=-1))
    first[subject[starts]], last[subject[starts]] = (
        x.reduceat(time[:n], starts) for x in (np.minimum, np.maximum)
    )
    length = (last - first) / period
    room = length + 4 * _MARGIN
    place = ((time - first[subject]) / period).clip(-_MARGIN, length[subject] + _MARGIN)
    place += (np.cumsum(room) - room)[subject]

    def series(rows: np.ndarray) -> Series:
        owner, value = subject[rows], readings.value[rows].clip(-6, 6)
        sums, counts = (np.bincount(owner, x, n_subjects) for x in (value, None))
        levels, far = sums / (counts + 0.5), np.full(2, 1e30)
        nobody, value = np.full(2, -1), np.concatenate([0 * far, value - levels[owner], 0 * far])
        owner, where = np.concatenate([nobody, owner, nobody]), np.concatenate([-far, place[rows], far])
        return Series(owner, where, value, rows, levels, counts)

    return subject[n:], place[n:], {j: series(np.flatnonzero(readings.signal == j)) for j in signals}
