"""Use the exact log-likelihood in your own JAX code: here, a plain Newton iteration."""

from pathlib import Path

import jax
import numpy as np

import batchjax as bj

jax.config.update("jax_enable_x64", True)
data = bj.read_batch(Path(__file__).parent / "data" / "cowen2014_table1.csv")


@jax.jit
def newton_step(rates):
    slope = jax.grad(lambda x: bj.loglik(data, x[0], x[1]))
    gradient, along = jax.linearize(slope, rates)
    return rates - jax.numpy.linalg.solve(jax.vmap(along)(np.eye(2)), gradient)


rates = np.array([0.9, 0.62])
for _ in range(6):
    rates = newton_step(rates)
print(f"phi {rates[0]:.5f}, p {rates[1]:.5f}")
