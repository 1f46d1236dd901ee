"""Looking up a subject's readings of one signal around any times, for many subjects at once."""

from typing import NamedTuple

import numpy as np

from idlfm_jax.tables.panel import Panel

_MARGIN = 1000.0  # sampling periods beyond a record's ends; further out, all times are alike
_FADING = 12  # sampling periods, in which a reading's say falls to 1/e


class Axis(NamedTuple):
    """One line, in sampling periods, on which a panel's subjects follow one another far apart."""

    subjects: np.ndarray  # their codes, sorted
    first: np.ndarray  # each one's first time
    length: np.ndarray
    period: float

    @staticmethod
    def of(panel: Panel, at: Panel, period: float) -> "Axis":
        """With room for the subjects of these readings and queries."""
        subjects = np.flatnonzero(np.bincount(np.r_[panel.subject, at.subject]))
        first, last = np.full(len(subjects), np.inf), np.full(len(subjects), -np.inf)
        starts = np.flatnonzero(np.diff(panel.subject, prepend=-1))
        read = np.searchsorted(subjects, panel.subject[starts])
        first[read], last[read] = (x.reduceat(panel.time, starts) for x in (np.minimum, np.maximum))
        return Axis(subjects, np.where(first <= last, first, 0), (last - first).clip(0) / period, period)

    def place(self, rows: Panel) -> tuple[np.ndarray, np.ndarray]:
        """Each row's subject, numbered from zero, and its place on the line."""
        index, room = np.searchsorted(self.subjects, rows.subject), self.length + 4 * _MARGIN
        inside = ((rows.time - self.first[index]) / self.period).clip(-_MARGIN, self.length[index] + _MARGIN)
        return index, (np.cumsum(room) - room)[index] + inside


class Series(NamedTuple):
    """One signal's readings on an `Axis`. Two readings of no subject stand at either end."""

    subject: np.ndarray
    place: np.ndarray
    value: np.ndarray  # less its subject's level
    levels: np.ndarray  # by subject, as are the counts
    counts: np.ndarray

    @staticmethod
    def of(readings: Panel, axis: Axis) -> "Series":
        """From one signal's z-scores."""
        (subject, place), value = axis.place(readings), readings.value.clip(-6, 6)
        sums, counts = (np.bincount(subject, x, len(axis.subjects)) for x in (value, None))
        levels = sums / (counts + 0.5)
        place = np.r_[-1e30, -1e30, place, 1e30, 1e30]
        value = np.pad(value - levels[subject], 2)
        return Series(np.pad(subject, 2, constant_values=-1), place, value, levels, counts)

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
