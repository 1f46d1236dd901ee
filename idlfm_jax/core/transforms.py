"""Power transforms that are defined and invertible for every value. They take NumPy or JAX arrays."""

from typing import Any


def bend(x: Any, power: Any) -> Any:
    """sign(x) ((1 + |x|)^power - 1) / power. Power 1 is x itself, and 0 a logarithm that is linear near 0."""
    xp = x.__array_namespace__()
    size = xp.log1p(abs(x))
    exponent = power * size
    tiny = abs(exponent) < 1e-6
    growth = xp.where(tiny, 1 + exponent / 2, xp.expm1(exponent) / xp.where(tiny, 1, exponent))
    return xp.sign(x) * size * growth


def unbend(y: Any, power: Any) -> Any:
    """Undo `bend`, short of overflow."""
    xp = y.__array_namespace__()
    size = xp.where(power > 0, xp.log1p(power * abs(y)) / xp.where(power > 0, power, 1), abs(y))
    return xp.sign(y) * xp.expm1(xp.minimum(size, 100))
