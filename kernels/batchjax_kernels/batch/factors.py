"""The factors of the chain, each as a ratio to its value on a central path.

Log-factorials of a million are near 1e7, and their differences would be lost in float32. The
ratios here are of order one at any size (after Loader 2000).
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from batchjax_kernels.batch.chain import IMPOSSIBLE, last_seen, preceding

_TABLED = 16
_STIRLING_ERRORS = [0.0] + [
    math.lgamma(y) - (y - 0.5) * math.log(y) + y - math.log(2 * math.pi) / 2
    for y in range(1, _TABLED)
]


class Factors(NamedTuple):
    """Counts on the central path, and the linear part of each factor's log.

    A state's *node* is ``K! / z!``, or ``1 / (a_0! z!)`` for the first. The *edge* from it to the
    next state is ``1 / (a! b!)``. Both are log-concave.
    """

    top: Float[Array, " states"]  # K, or a_0 for the first state
    missed: Float[Array, " states"]  # z
    last: Float[Array, " states"]  # a
    again: Float[Array, " states"]  # b
    node_slope: Float[Array, " states"]
    edge_slope: Float[Array, " states"]


def centred_factors(
    released: Float[Array, ""],
    counts: Float[Array, " states"],
    returned: Float[Array, " states"],
    tilt: Float[Array, " states"],
    centre: Float[Array, " states"],
    pull: Float[Array, " states"],
) -> Factors:
    """The factors around ``centre``. The slope ``pull`` moves from each edge to its two nodes."""
    top = centre.at[0].set(released - centre[0])
    missed, last = centre - counts, last_seen(centre, counts, returned)
    again = returned - last
    node_slope = tilt + jnp.log((top + 1) / (missed + 1)) + (pull - preceding(pull))
    return Factors(top, missed, last, again, node_slope, jnp.log((again + 1) / (last + 1)) - pull)


def log_nodes(factors: Factors, which: Int[Array, "rows 1"], offsets: Array) -> Array:
    """The log of these states' nodes at ``K = centre + offsets``, which must be possible."""
    sign = jnp.where(which == 0, -1, 1).astype(offsets.dtype)
    return (
        factors.node_slope[which] * offsets
        + sign * _bend(factors.top[which], sign * offsets)
        - _bend(factors.missed[which], offsets)
    )


def log_edge(factors: Factors, which: Any, change: Array) -> Array:
    """The log of the edges that ``which`` indexes, at ``a = last + change``."""
    last, again, slope = factors.last[which], factors.again[which], factors.edge_slope[which]
    value = slope * change - _bend(last, change) - _bend(again, -change)
    return jnp.where((change >= -last) & (change <= again), value, IMPOSSIBLE)


def _bend(count: Array, change: Array) -> Array:
    """``log((count + change)! / count!) - change log(count + 1)``, by Stirling's series."""
    n = count + 1
    change = jnp.maximum(change, -count)
    y = n + change
    if y.dtype == jnp.float64:
        log_ratio = jnp.log1p(change / n)
        deviance = y * log_ratio - change
    else:
        # The two terms nearly cancel, so a series in v replaces them where the change is small.
        log_ratio, v = jnp.log(y / n), change / (y + n)
        s = v * v
        series = change * v + 2 * y * v * s * (1 / 3 + s * (1 / 5 + s * (1 / 7 + s / 9)))
        deviance = jnp.where(s < 0.04, series, y * log_ratio - change)
    return deviance - log_ratio / 2 + (_stirling_error(y) - _stirling_error(n))


def _stirling_error(y: Array) -> Array:
    """``lgamma(y)`` less Stirling's formula, for whole ``y >= 1``."""
    x = 1 / y
    s = x * x
    series = x * (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s * (1 / 1188)))))
    index = jnp.minimum(y, _TABLED - 1).astype(jnp.int32)
    table = jnp.asarray(_STIRLING_ERRORS, y.dtype)
    return jnp.where(y < _TABLED, table.at[index].get(mode="clip"), series)
