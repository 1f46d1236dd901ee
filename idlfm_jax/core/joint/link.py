"""From readings to the Gaussian z-scores of the filter: a curve, and sites for readings that are not exact.

A site stands for a reading as a shifted value with extra noise. A reading at a bound, or of a discrete
signal, says only in which interval its z-score lies, and its site comes from expectation propagation. An
outlier keeps its value, and gets so much noise that it does no harm. The functions take NumPy or JAX arrays.
"""

from typing import Any, NamedTuple

import jax.scipy.special
import numpy as np
import scipy.special

_EXTRA = 1e-8, 1e4  # the range of an interval's extra variance
FARTHEST = 1e9  # of a z-score, so that a code such as 1e99 overflows nothing
_STRIDE = 0.8  # the share of the way that an interval's site moves, since its neighbours move too
OUTLYING = 5.0  # sds, beyond which a left-out error loses weight; a normal one does once in two million
LEEWAY = (
    0.1  # the least that is added to that error's variance, as a smooth signal's bursts are many sds high
)


class Link(NamedTuple):
    """For each signal, a power that evens out its skew, and then a stretch of tails that are too short.

    The power gives (bend(x) - bend(pivot)) / (spread * bend'(pivot)), of x = (value - origin) / unit. Near
    the pivot neither step changes much, so the other parameters hold while they are learned.
    """

    power: Any
    origin: Any
    unit: Any
    pivot: Any
    spread: Any
    leeway: Any  # is added to a left-out error's variance before the reading is judged an outlier
    tails: Any  # these two are as in `stretch`
    reach: Any

    @property
    def form(self) -> Any:
        """What is learned: the (2, signal) powers and tails. Each is from 0 to 1, and 1 changes nothing."""
        return self.power.__array_namespace__().stack([self.power, self.tails])

    def formed(self, form: Any) -> "Link":
        """With another `form`."""
        return self._replace(power=form[0], tails=form[1])

    def scores(self, signal: Any, value: Any) -> Any:
        """The z-scores of values of these signals."""
        return stretch(self._bent(signal, value), self.tails[signal], self.reach[signal])[0]

    def values(self, signal: Any, z: Any) -> Any:
        """Undo `scores`, for points along the last axis."""
        centre, width = self._standard()
        bent = unstretch(z, self.tails[signal], self.reach[signal])
        x = unbend(centre[signal] + width[signal] * bent, self.power[signal])
        return self.origin[signal] + self.unit[signal] * x

    def derivative(self, signal: Any, value: Any) -> Any:
        """Of `scores` in the value."""
        x = (value - self.origin[signal]) / self.unit[signal]
        of_power = (1 + abs(x)) ** (self.power[signal] - 1) / (self._standard()[1] * self.unit)[signal]
        return of_power * stretch(self._bent(signal, value), self.tails[signal], self.reach[signal])[1]

    def _bent(self, signal: Any, value: Any) -> Any:
        centre, width = self._standard()
        x = (value - self.origin[signal]) / self.unit[signal]
        return (bend(x, self.power[signal]) - centre[signal]) / width[signal]

    def _standard(self) -> tuple[Any, Any]:
        return bend(self.pivot, self.power), self.spread * (1 + abs(self.pivot)) ** (self.power - 1)


def stretch(x: Any, tails: Any, reach: Any) -> tuple[Any, Any]:
    """sinh(d asinh(x)), scaled to leave 1 in place (Jones and Pewsey, 2009), and its slope.

    d runs from 1 to 4 as `tails` falls from 1 to 0. Beyond `reach` the slope is one, so there is no ceiling.
    """
    xp, (degree, height) = tails.__array_namespace__(), _degree(tails)
    inside = xp.clip(x, -reach, reach)
    angle = degree * xp.arcsinh(inside)
    slope = degree * xp.cosh(angle) / height / xp.sqrt(1 + inside**2)
    return x + (xp.sinh(angle) / height - inside), xp.where(x == inside, slope, 1)


def unstretch(z: np.ndarray, tails: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Undo `stretch`."""
    (degree, height), end = _degree(tails), stretch(reach, tails, reach)[0]
    inside = np.clip(z, -end, end)
    return z - inside + np.sinh(np.arcsinh(inside * height) / degree)


def _degree(tails: Any) -> tuple[Any, Any]:
    degree = 4 ** (1 - tails)
    return degree, tails.__array_namespace__().sinh(degree * float(np.arcsinh(1)))


def bend(x: Any, power: Any) -> Any:
    """sign(x) ((1 + |x|)^power - 1) / power. Power 1 is x itself, and 0 a logarithm that is linear near 0."""
    xp = power.__array_namespace__()
    size = xp.log1p(abs(x))
    exponent = power * size
    tiny = abs(exponent) < 1e-6
    growth = xp.where(tiny, 1 + exponent / 2, xp.expm1(exponent) / xp.where(tiny, 1, exponent))
    return xp.sign(x) * size * growth


def unbend(y: Any, power: Any) -> Any:
    """Undo `bend`, short of overflow."""
    xp = y.__array_namespace__()
    size = xp.where(power > 0, xp.log1p(power * abs(y)) / xp.where(power > 0, power, 1), abs(y))
    return xp.sign(y) * xp.expm1(xp.minimum(size, 300))


class Sites(NamedTuple):
    """Both are zero for an exact reading that fits."""

    shift: Any  # of the site's value from the reading's z-score
    extra: Any  # the variance that is added to the reading's noise


def updated(sites: Sites, ends: Any, mean: Any, variance: Any, leeway: Any) -> Sites:
    """The sites, given the mean and variance of each reading when it is left out.

    The `mean` and the two `ends` of an interval count from the reading's z-score. An exact reading has both
    ends at zero.
    """
    xp, variance = mean.__array_namespace__(), variance.clip(_EXTRA[0])
    new = matching(ends, mean, variance)
    before, after = (1 - _STRIDE) / (sites.extra + variance), _STRIDE / (new.extra + variance)
    shift = (before * sites.shift + after * new.shift) / (before + after)
    extra = (1 / (before + after) - variance).clip(*_EXTRA)
    is_interval = ends[0] < ends[1]
    return Sites(
        xp.where(is_interval, shift, 0), xp.where(is_interval, extra, outlying(mean, variance + leeway))
    )


def matching(ends: Any, mean: Any, variance: Any) -> Sites:
    """The sites that change a normal distribution's mean and variance as cutting it at these ends does."""
    shift, lost = truncated(ends, mean, variance)
    extra = (variance * (1 / lost.clip(1e-12) - 1)).clip(*_EXTRA)
    return Sites(mean + variance**0.5 * shift * (1 + extra / variance), extra)


def truncated(ends: Any, mean: Any, variance: Any) -> tuple[Any, Any]:
    """By how many sds a normal distribution's mean moves when it is cut, and the share of variance lost."""
    xp = mean.__array_namespace__()
    log_ndtr = (scipy.special if xp is np else jax.scipy.special).log_ndtr
    first, second = (((end - mean) / xp.sqrt(variance)).clip(-1e4, 1e4) for end in ends)
    mirrored = first + second > 0  # into the left tail, where chances keep their digits
    low, high = xp.where(mirrored, -second, first), xp.where(mirrored, -first, second)
    low, below = xp.minimum(low, high - 1e-4), log_ndtr(high)
    log_mass = below + xp.log(-xp.expm1(log_ndtr(low) - below))
    at_low, at_high = (xp.exp(-(end**2) / 2 - log_mass) / (2 * np.pi) ** 0.5 for end in (low, high))
    shift = at_low - at_high
    return xp.where(mirrored, -shift, shift), (shift**2 + high * at_high - low * at_low).clip(0, 1)


def outlying(error: Any, variance: Any) -> Any:
    """An outlier's extra variance. Beyond `OUTLYING` sds, its weight falls with the error's fourth power."""
    return (variance * ((error**2 / variance / OUTLYING**2) ** 2 - 1)).clip(0)
