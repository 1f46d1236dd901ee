"""The principal directions of a table of cells by signals, in which most entries may be missing."""

import numpy as np

from idlfm_jax.core.spectral import principal_directions


def principal(
    cell: np.ndarray, signal: np.ndarray, values: np.ndarray, n_signals: int
) -> tuple[np.ndarray, np.ndarray, int]:
    """Each signal's sd over cells, the principal directions in those units, and how many are not noise."""
    cell = np.unique(cell, return_inverse=True)[1]
    # Every so many cells, so that the table of cells by signals stays small.
    stride = max(cell.max() * n_signals // 2**21, 1)
    rows = cell % stride == 0
    index, size = cell[rows] // stride * n_signals + signal[rows], (cell.max() // stride + 1) * n_signals
    sums, counts = (np.bincount(index, x, size).reshape(-1, n_signals) for x in (values[rows], None))
    means, seen = sums / np.maximum(counts, 1), np.minimum(counts, 1.0)
    covariance = means.T @ means / (seen.T @ seen + 3)
    sd = np.sqrt(np.diag(covariance) + 1e-4)
    variances, directions = principal_directions(covariance / np.outer(sd, sd))
    edge = (1 + np.sqrt(n_signals / np.median(seen.T @ seen + 1))) ** 2  # Marchenko and Pastur's
    n_strong = (variances > max(edge, 1.2)).sum()  # about one signal's variance is no factor
    return sd, sd[:, None] * directions * np.sqrt(variances.clip(1e-4)), n_strong
