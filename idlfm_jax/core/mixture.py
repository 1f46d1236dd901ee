"""A mixture of normal groups with one covariance, for points that each have a known error of their own.

It is fitted by EM, as in extreme deconvolution (Bovy, Hogg and Roweis, 2011). Its sizes vary from one call
to the next, so it runs in NumPy, where that costs no compilation.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import entr, logsumexp


class Mixture(NamedTuple):
    """Point i of group k is normal, with the mean `means[k]` and the covariance `within + errors[i]`."""

    shares: Float[np.ndarray, " group"]
    means: Float[np.ndarray, "group axis"]
    within: Float[np.ndarray, "axis axis"]


class Noisy(NamedTuple):
    """Points, and the covariance of each one's error."""

    points: Float[np.ndarray, "point axis"]
    errors: Float[np.ndarray, "point axis axis"]

    def where(self, rows: np.ndarray) -> "Noisy":
        """Some of them."""
        return Noisy(self.points[rows], self.errors[rows])


def memberships(mixture: Mixture, data: Noisy) -> tuple[Float[np.ndarray, "point group"], float]:
    """Each point's probabilities of the groups, and the log likelihood of all points."""
    return _expected(mixture, data)[:2]


def overlap(mixture: Mixture, rng: np.random.Generator, n_points: int = 10_000) -> float:
    """The mean entropy of the memberships of points without error: zero for groups that lie far apart."""
    shares, means, within = mixture
    points = rng.choice(means, n_points, p=shares / shares.sum())
    points += rng.normal(size=points.shape) @ np.linalg.cholesky(within).T
    return float(entr(memberships(mixture, Noisy(points, 0 * within[None]))[0]).sum(1).mean())


def has_dips(mixture: Mixture, data: Noisy) -> bool:
    """Whether, between any two groups, the points are sparser than at the smaller one's middle.

    A normal mixture also fits one skewed group by splitting it. Its valley is then none of the points'.
    """
    (shares, means, within), chances = mixture, memberships(mixture, data)[0]
    line = np.linspace(0, 1, 101)  # from a larger group to a smaller
    for a, b in itertools.combinations(np.argsort(-shares), 2):
        directions = np.linalg.inv(within + data.errors) @ (means[b] - means[a])
        precision = directions @ (means[b] - means[a])
        place, good = np.vecdot(data.points - means[a], directions) / precision, np.quantile(precision, 0.75)
        valley = line[(shares[[a, b]] @ np.exp(-good * np.array([line, 1 - line]) ** 2 / 2)).argmin()]
        weight = chances[:, [a, b]].sum(1) * (precision > good / 2)  # vaguer points would blur a dip
        between, middle = (weight @ (abs(place - x) < (1 - valley) / 2) for x in (valley, 1))
        if between >= middle:
            return False
    return True


def step(mixture: Mixture, data: Noisy) -> tuple[Mixture, float]:
    """A better mixture, and the log likelihood of the given one."""
    chances, log_likelihood, precisions, pulls = _expected(mixture, data)
    (n, d), within = data.points.shape, mixture.within
    # The means take a whole step of generalized least squares, since EM's would crawl where errors are large.
    information = np.tensordot(chances.T, precisions, 1) + 1e-9 * np.eye(d)
    weighted = chances[..., None] * pulls
    means = mixture.means + np.linalg.solve(information, weighted.sum(0)[..., None])[..., 0]
    surplus = (weighted.reshape(-1, d).T @ pulls.reshape(-1, d) - precisions.sum(0)) / n
    within = within + within @ surplus @ within
    return Mixture(
        chances.mean(0).clip(1e-12), means, (within + within.T) / 2 + 1e-9 * np.eye(d)
    ), log_likelihood


def improved(mixture: Mixture, data: Noisy, max_iter: int, tol: float = 0.01) -> tuple[Mixture, float]:
    """After steps until one gains less than `tol` nats, with its log likelihood."""
    before = -np.inf
    for _ in range(max_iter):
        mixture, reached = step(mixture, data)
        if reached - before < tol:
            break
        before = reached
    return mixture, reached


def _expected(mixture: Mixture, data: Noisy) -> tuple[np.ndarray, float, np.ndarray, np.ndarray]:
    """`memberships`, then each point's precision, and that times its (group, axis) departures."""
    covariances, departures = mixture.within + data.errors, data.points[:, None] - mixture.means
    precisions = np.linalg.inv(covariances)
    pulls, volumes = departures @ precisions, np.linalg.slogdet(2 * np.pi * covariances)[1]
    logs = np.log(mixture.shares) - ((pulls * departures).sum(2) + volumes[:, None]) / 2
    totals = logsumexp(logs, axis=1, keepdims=True)
    return np.exp(logs - totals), float(totals.sum()), precisions, pulls
