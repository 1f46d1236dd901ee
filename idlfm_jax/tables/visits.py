"""The distinct times of segments' points, and the distinct lags between them, as padded tables.

Complex numbers sort by their real part first, which gives a sort and a search on two keys.
"""

import numpy as np

_GRAIN = 2.0**-40  # lags that differ by less are one, whatever the rounding of their times


def counts(segment: np.ndarray, position: np.ndarray, n_segments: int) -> np.ndarray:
    """Each segment's number of distinct positions, and at least one."""
    return np.bincount(np.unique(segment + 1j * position).real.astype(int), minlength=n_segments).clip(1)


def lag_counts(segment: np.ndarray, position: np.ndarray, n_segments: int) -> np.ndarray:
    """Each segment's number of distinct lags, and at least one."""
    keys = np.unique(segment + 1j * position)
    rows = np.split(keys.imag, np.searchsorted(keys.real, np.arange(1, n_segments)))
    return np.array([len(np.unique(_lags(row, row))) or 1 for row in rows])


def distinct(segment: np.ndarray, position: np.ndarray, n_segments: int, width: int) -> np.ndarray:
    """Each segment's distinct positions, sorted, and padded with the last. None may be negative."""
    keys, table = np.unique(segment + 1j * position), np.zeros((n_segments, width))
    table[keys.real.astype(int), np.arange(len(keys)) - np.searchsorted(keys.real, keys.real)] = keys.imag
    return np.maximum.accumulate(table, axis=1)


def find(table: np.ndarray, segment: np.ndarray, position: np.ndarray) -> np.ndarray:
    """Where each position stands in its segment's row of `distinct`."""
    keys = (np.arange(len(table))[:, None] + 1j * table).ravel()
    return (np.searchsorted(keys, segment + 1j * position) - segment * table.shape[1]).astype(np.int32)


def among(times: np.ndarray, segment: np.ndarray, chosen: np.ndarray, width: int) -> tuple[np.ndarray, ...]:
    """The `distinct` times that are chosen from a table, and where each of those stands among them."""
    used = np.zeros(times.shape, bool)
    used[segment, chosen] = True
    place, table = (used.cumsum(1, np.int32) - 1).clip(0), np.zeros((len(times), width))
    table[segment, place[segment, chosen]] = times[segment, chosen]
    return np.maximum.accumulate(table, axis=1), place


def between(first: np.ndarray, second: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """For two tables of positions, which lag parts each pair, and those lags, padded to `width` times 4^k."""
    lags, pairs = zip(
        *(np.unique(_lags(*rows), return_inverse=True) for rows in zip(first, second, strict=True)),
        strict=True,
    )
    while width < max(map(len, lags)):
        width *= 4
    pairs = np.reshape(pairs, (*first.shape, -1)).astype(np.int32)
    return pairs, np.array([np.pad(row, (0, width - len(row))) for row in lags])


def _lags(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.round(abs(first[:, None] - second) / _GRAIN).ravel() * _GRAIN
