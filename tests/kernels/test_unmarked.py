import jax
import jax.numpy as jnp
import numpy as np

from batchjax_kernels.unmarked import likelihood
from batchjax_kernels.unmarked.lattice import revival_bound
from batchjax_kernels.unmarked.process import LOG_ZERO, UnmarkedLogRates, poisson_loglik
from batchjax_kernels.unmarked.saddle import Saddle
from tests.lowering import assert_exports, assert_lowers

LINKS = ("logit", "cloglog")
SERIES = likelihood.Series(np.ones(2), np.zeros(2), np.ones(2, bool), np.ones(2), np.eye(2)[1] > 0)


def test_the_closed_form_lowers():
    with jax.enable_x64(True):
        assert_lowers(lambda x: poisson_loglik(UnmarkedLogRates(*x), np.ones(2)), -np.ones((6, 2)))


def test_the_lattice_and_its_derivatives_lower_under_vmap():
    def everything(inputs):
        centre = likelihood.locate(inputs, SERIES, LINKS)
        return likelihood.derivatives(inputs, inputs[None], 1, SERIES, centre, LINKS, 16)

    with jax.enable_x64(True):
        assert_exports(jax.vmap(everything), np.zeros((2, 5, 2)))


def test_the_revival_bound_sees_a_comb_and_nothing_else():
    @jax.jit
    def bound(parents):
        rates = UnmarkedLogRates(*jnp.zeros((5, 2)), jnp.array([LOG_ZERO, np.log(500)]))
        sd = jnp.sqrt(parents) * jnp.array([1, 500])
        centre = Saddle(jnp.zeros(2), parents * jnp.array([1, 500]), sd, sd)
        return revival_bound(rates, jnp.zeros(2), centre, 64)

    assert bound(100.0) > 1e-3 > 1e-12 > bound(1e4)
