"""Quantiles that are always one of the sample's own values."""

import numpy as np


def quantiles(samples: list[np.ndarray], shares: list[float]) -> np.ndarray:
    """Each sample's order statistics nearest to `shares`, rounding inwards. NaN for an empty sample."""
    found = np.full((len(samples), len(shares)), np.nan)
    for row, sample in zip(found, samples, strict=True):
        if len(sample):
            exact = (len(sample) - 1) * np.array(shares)
            places = np.where(np.array(shares) < 0.5, np.ceil(exact), np.floor(exact))
            row[:] = np.sort(sample)[places.astype(int)]
    return found


def quantile(sample: np.ndarray, share: float) -> float:
    """`quantiles` for one sample and one share."""
    return float(quantiles([sample], [share])[0, 0])
