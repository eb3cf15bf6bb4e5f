"""The forward pass that turns backward messages into posterior moments."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from batchjax_kernels.batch.chain import preceding

# (state, weights [rows, width]) -> the weights carried over that state's edge and the next node
Push = Callable[[Array, Array], Array]


class Request(NamedTuple):
    """Which moments a kernel is to give. Those not wanted are arbitrary."""

    covariance: str = "full"  # or ``rough``, as in ``rough_moments``, or ``none``
    directions: Float[Array, "size states"] | None = None  # only along these
    mean: Array | bool = True  # if not, there is no forward pass: only the sum is found


def posterior_moments(
    first: Float[Array, " width"],
    push: Push,
    backward: Float[Array, "states width"],
    offsets: Float[Array, "states width"],
    steps: Int[Array, ""],
    covariance: bool,
) -> tuple[Float[Array, "states width"], Float[Array, " states"], Float[Array, "states states"]]:
    """Each state's posterior, and the mean and (if asked) covariance of the offsets.

    Beside the forward message, one row for each earlier state carries that state's offset along.
    A step is then a single matrix product. States from ``steps`` on have offset zero.
    """
    states, width = offsets.shape
    carried = states if covariance else 0
    row = jnp.arange(carried + 1)[:, None]

    def step(u: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        forward, marginals, products = carry
        message = forward[0]
        scale = 1 / product(message, backward[u])
        forward = jnp.where(row == u + 1, message * offsets[u], forward) * scale
        marginals = marginals.at[u].set(message * backward[u] * scale)
        if carried:
            products = products.at[u].set(product(forward, backward[u] * offsets[u])[1:])
        return push(u, forward), marginals, products

    start = jnp.zeros((carried + 1, width), first.dtype).at[0].set(first)
    zeros = jnp.zeros_like(offsets), jnp.zeros((states, carried), first.dtype)
    _, marginals, products = jax.lax.fori_loop(0, steps, step, (start, *zeros))
    mean = jnp.sum(marginals * offsets, axis=1)
    if not carried:
        return marginals, mean, products
    return marginals, mean, products + jnp.tril(products, -1).T - jnp.outer(mean, mean)


def rough_moments(
    first: Float[Array, " width"],
    push: Push,
    backward: Float[Array, "states width"],
    offsets: Float[Array, "states width"],
    steps: Int[Array, ""],
) -> tuple[Float[Array, "states width"], Float[Array, " states"], Float[Array, "states states"]]:
    """As ``posterior_moments``, but the covariance is exact only for neighbouring states.

    Beyond those it is what it would be if each state's mean were linear in the state before, as it
    nearly is. That serves to steer a search, and needs one extra row.
    """

    def step(u: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        forward, marginals, products = carry
        forward = forward / product(forward[0], backward[u])
        products = products.at[u].set(product(forward[1], backward[u] * offsets[u]))
        onward = forward[0] * jnp.stack([jnp.ones_like(first), offsets[u]])
        return push(u, onward), marginals.at[u].set(forward[0] * backward[u]), products

    start = jnp.stack([first, first]), jnp.zeros_like(offsets), jnp.zeros_like(offsets[:, 0])
    _, marginals, products = jax.lax.fori_loop(0, steps, step, start)
    mean = jnp.sum(marginals * offsets, axis=1)
    variance = jnp.sum(marginals * (offsets - mean[:, None]) ** 2, axis=1)
    # Each state's slope on the one before lies in [0, 1], since the summand is log-concave.
    slope = (products - mean * preceding(mean)) / jnp.maximum(preceding(variance), 1e-30)
    decay = jnp.cumsum(jnp.log(jnp.clip(slope, 1e-30, 1)))
    later = jnp.triu(variance[:, None] * jnp.exp(-jnp.abs(decay - decay[:, None])))
    return marginals, mean, later + jnp.triu(later, 1).T


def product(left: Array, right: Array) -> Array:
    """A matrix product at full precision, which accelerators otherwise trade for speed."""
    return jnp.matmul(left, right, precision="highest")


def slices(
    table: Float[Array, " n"], starts: Int[Array, " rows"], width: int
) -> Float[Array, "rows width"]:
    """The matrix whose row ``i`` is ``table[starts[i] : starts[i] + width]``."""
    layout = jax.lax.GatherDimensionNumbers((1,), (), (0,))
    return jax.lax.gather(table, starts[:, None], layout, (width,), mode="clip")


def projected_moments(
    first: Float[Array, " width"],
    push: Push,
    backward: Float[Array, "states rows width"],
    offsets: Float[Array, "states width"],
    directions: Float[Array, "size states"],
    steps: Int[Array, ""],
) -> tuple[Float[Array, "states width"], Float[Array, " states"], Float[Array, "size states"]]:
    """As ``posterior_moments``, with ``directions @ covariance`` in place of the covariance.

    After the message itself, each row of a message carries one direction's sum of offsets: up to
    this state in the forward pass, and beyond it in ``backward``. The cost is linear in the states.
    """

    def step(u: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        forward, marginals, products = carry
        back = backward[u]
        forward = carrying(forward, directions[:, u], offsets[u]) / product(forward[0], back[0])
        both = product(forward[1:] * back[0] + forward[0] * back[1:], offsets[u])
        return push(u, forward), marginals.at[u].set(forward[0] * back[0]), products.at[u].set(both)

    start = jnp.zeros_like(backward[0]).at[0].set(first)
    zeros = jnp.zeros_like(offsets), jnp.zeros_like(directions.T)
    _, marginals, products = jax.lax.fori_loop(0, steps, step, (start, *zeros))
    mean = jnp.sum(marginals * offsets, axis=1)
    return marginals, mean, products.T - jnp.outer(product(directions, mean), mean)


def carrying(
    message: Float[Array, "rows width"],
    weights: Float[Array, " size"],
    offsets: Float[Array, " width"],
) -> Float[Array, "rows width"]:
    """The message with one state's weighted offsets added to the sums that its rows carry."""
    return message + jnp.append(0, weights).astype(message.dtype)[:, None] * (offsets * message[0])
