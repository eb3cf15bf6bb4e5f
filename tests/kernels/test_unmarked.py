import jax
import jax.numpy as jnp
import numpy as np

from batchjax_kernels import unmarked_study
from batchjax_kernels.unmarked import LOG_ZERO, Rates, poisson_loglik
from batchjax_kernels.unmarked_lattice import revival_bound
from batchjax_kernels.unmarked_saddle import Saddle
from tests.lowering import assert_exports, assert_lowers

LINKS = ("logit", "cloglog")
SERIES = unmarked_study.Series(
    np.ones(2), np.zeros(2), np.ones(2, bool), np.ones(2), np.eye(2)[1] > 0
)


def test_the_closed_form_lowers():
    with jax.enable_x64(True):
        assert_lowers(lambda x: poisson_loglik(Rates(*x), np.ones(2)), -np.ones((6, 2)))


def test_the_lattice_and_its_derivatives_lower_under_vmap():
    def everything(inputs):
        centre = unmarked_study.locate(inputs, SERIES, LINKS)
        return unmarked_study.derivatives(inputs, inputs[None], 1, SERIES, centre, LINKS, 16)

    with jax.enable_x64(True):
        assert_exports(jax.vmap(everything), np.zeros((2, 5, 2)))


def test_the_revival_bound_sees_a_comb_and_nothing_else():
    @jax.jit
    def bound(parents):
        rates = Rates(*jnp.zeros((5, 2)), jnp.array([LOG_ZERO, np.log(500)]))
        sd = jnp.sqrt(parents) * jnp.array([1, 500])
        centre = Saddle(jnp.zeros(2), parents * jnp.array([1, 500]), sd, sd)
        return revival_bound(rates, jnp.zeros(2), centre, 64)

    assert bound(100.0) > 1e-3 > 1e-12 > bound(1e4)
