"""Open-population models for capture histories, from a few counts for each occasion."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from batchjax_kernels.links import log_complement

Occasions = Float[Array, " occasions"]
Intervals = Float[Array, " occasions-1"]


def accumulate(carried: Occasions, added: Occasions, reverse: bool = False) -> Occasions:
    """x_j = carried_j x_{j-1} + added_j, from x_0 = 0; or from the far end."""

    def step(x: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        x = pair[0] * x + pair[1]
        return x, x

    return jax.lax.scan(step, jnp.zeros((), added.dtype), (carried, added), reverse=reverse)[1]


def never_seen_again(survival: Intervals, death: Intervals, miss: Occasions) -> Occasions:
    """chi_j = 1 - phi_j + phi_j (1 - p_{j+1}) chi_{j+1}, which is 1 on the last occasion.

    ``death`` is given apart from ``survival``, so that it is accurate when survival is near 1.
    """
    return accumulate(jnp.append(survival * miss[1:], 0.0), jnp.append(death, 1.0), reverse=True)


def recapture_loglik(
    log_survival: Intervals,
    log_capture: Occasions,
    log_miss: Occasions,
    recaught: Occasions,
    missed: Occasions,
    vanished: Occasions,
) -> Float[Array, ""]:
    """The Cormack-Jolly-Seber log-likelihood of the histories, given each one's first capture.

    It is the sum of (m_j + z_j) log phi_{j-1} + m_j log p_j + z_j log(1 - p_j) + d_j log chi_j.
    Of the marked animals, m_j were ``recaught`` at j and z_j were ``missed`` but seen later; d_j
    animals were released at j and ``vanished``. An occasion with no sample has ``log_miss`` 0.
    Source: Yauck (2019), 1.2.1.
    """
    rates = map(jnp.exp, (log_survival, log_complement(log_survival), log_miss))
    chi = jnp.where(vanished > 0, never_seen_again(*rates), 1.0)
    lived = jnp.sum((recaught + missed)[1:] * log_survival)
    return lived + jnp.sum(recaught * log_capture + missed * log_miss + vanished * jnp.log(chi))


def first_capture_loglik(
    log_survival: Intervals,
    log_capture: Occasions,
    log_miss: Occasions,
    entries: Occasions,
    first: Occasions,
) -> Float[Array, ""]:
    """The Poisson log-likelihood of the numbers ``first`` caught, without its factorials.

    Their means are U_j p_j, where U_j = U_{j-1} (1 - p_{j-1}) phi_{j-1} + ``entries``_j animals
    are alive and unmarked. Added to ``recapture_loglik``, it has the same maximum as the
    superpopulation likelihood conditional on the number caught.
    Source: Yauck (2019), (1.38), with the births of Schwarz and Arnason as described in 1.2.2.
    """
    unmarked = accumulate(jnp.append(0.0, jnp.exp(log_survival + log_miss[:-1])), entries)
    log_mean = jnp.log(jnp.where(first > 0, unmarked, 1.0)) + log_capture
    return jnp.sum(first * log_mean - unmarked * jnp.exp(log_capture))


def hidden_marked(chi: Occasions, unseen: Intervals, vanished: Occasions) -> Occasions:
    """The expected number of marked animals that are alive and not caught, now or later.

    It is chi_j sum_{i<j} (d_i / chi_i) prod_{s=i}^{j-1} ``unseen``_s, where d_i were released at i
    and ``vanished``, and ``unseen``_s = phi_s (1 - p_{s+1}).
    """
    carried = jnp.append(0.0, unseen)
    released = jnp.append(0.0, (vanished / jnp.where(vanished > 0, chi, 1.0))[:-1])
    return chi * accumulate(carried, carried * released)


def unseen_alive(
    log_survival: Intervals,
    log_miss: Occasions,
    entries: Occasions,
    first: Occasions,
    vanished: Occasions,
) -> tuple[Occasions, Occasions]:
    """The expected number alive that no capture shows, and those of them that are never caught.

    The others are ``hidden_marked``, or had already entered before their ``first`` capture.
    """
    survival, miss = jnp.exp(log_survival), jnp.exp(log_miss)
    chi = never_seen_again(survival, jnp.exp(log_complement(log_survival)), miss)
    unmarked = accumulate(jnp.append(0.0, survival * miss[:-1]), entries)
    caught_share = first / jnp.where(first > 0, unmarked, 1.0)
    carried, gained = (jnp.append(survival * x[1:], 0.0)[::-1] for x in (miss, caught_share))
    caught_later = unmarked * miss * accumulate(carried, gained)[::-1]
    never_caught = unmarked * miss * chi
    marked = hidden_marked(chi, survival * miss[1:], vanished)
    return marked + caught_later + never_caught, never_caught


def jolly_seber(
    caught: Occasions, first: Occasions, last: Occasions, lost: Occasions
) -> dict[str, tuple[Array, Array]]:
    """The Jolly-Seber estimates ``N``, ``p``, ``phi`` and ``births``, each with its variance.

    Of the n animals ``caught``, m were marked and R were released, and r of those were seen again;
    z marked animals were missed and seen later. Then M = m + R z / r were marked, p = m / M,
    N = n / p, phi = M' / (M - m + R) and births = N' - phi (N - n + R), where a prime means the
    next occasion. What cannot be estimated is NaN, and nothing is held within its range.

    The variances are those of the delta method under Poisson sampling. That of N is less N, which
    makes it the error in predicting the number alive (Jolly 1965, as in Yauck 2019, 2.4.2).
    """
    m, released, r = caught - first, caught - lost, caught - last
    z = jnp.cumsum(first - last) - r
    any_marked = jnp.cumsum(released) > released

    def over(top: Array | float, bottom: Array) -> Array:
        return top / jnp.where(bottom > 0, bottom, 1.0)

    hidden = over(released * z, r)
    marked, at_large = m + hidden, hidden + released
    spread = over(1, r) - over(1, released)
    marked_known = (r > 0) | ~any_marked
    marked_variance = hidden * at_large * spread
    own, onward = over(marked_variance, at_large**2), over(marked_variance, marked**2)[1:]

    p, size = over(m, marked), over(caught * marked, m)
    size_known = (r > 0) & (m > 0)
    p_variance = p**2 * (1 - p) * ((1 - p) * (spread + over(1, m)) + over(released, r * marked))
    unmarked_error = (size - caught) * over(size - marked, m)
    size_variance = size * (size - caught) * over(at_large, marked) * spread + unmarked_error

    phi = over(marked[1:], at_large[:-1])
    phi_known = marked_known[:-1] & marked_known[1:] & (at_large[:-1] > 0)
    phi_variance = phi**2 * (onward + own[:-1]) + over(phi * (1 - phi), at_large[:-1])

    survivors = phi * (size - lost)[:-1]
    births = size[1:] - survivors
    unmarked_share = over(size - marked, size)[:-1]
    births_variance = (
        births**2 * onward
        + own[:-1] * (phi * over(released * (size - marked), marked)[:-1]) ** 2
        + over((size - caught)[:-1] * survivors * unmarked_share * (1 - phi), at_large[:-1])
        + unmarked_error[1:]
        + phi**2 * unmarked_error[:-1]
        + births
    )

    def where(known: Array, estimate: Array, variance: Array) -> tuple[Array, Array]:
        return jnp.where(known, estimate, jnp.nan), jnp.where(known, variance, jnp.nan)

    return {
        "phi": where(phi_known, phi, phi_variance),
        "p": where((r > 0) & (marked > 0), p, p_variance),
        "N": where(size_known, size, size_variance),
        "births": where(size_known[:-1] & size_known[1:], births, births_variance),
    }
