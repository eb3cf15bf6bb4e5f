import jax
import jax.numpy as jnp
import numpy as np
import pytest

from batchjax_kernels.coverage import coverage_estimate
from batchjax_kernels.open_population import (
    first_capture_loglik,
    jolly_seber,
    never_seen_again,
    recapture_loglik,
)
from tests.lowering import assert_lowers
from tests.oracles.open_lives import chance

PHI, P = np.array([0.9, 0.5, 0.7]), np.array([0.2, 0.6, 0.3, 0.4])
LOGS = np.log(PHI), np.log(P), np.log1p(-P)
CAUGHT, FIRST, LAST = np.array([[20.0, 25, 30, 22], [20, 15, 14, 8], [8, 10, 17, 22]])


@pytest.mark.parametrize(
    ("kernel", "arguments"),
    [
        (recapture_loglik, (*LOGS, CAUGHT - FIRST, FIRST, LAST)),
        (first_capture_loglik, (*LOGS, CAUGHT, FIRST)),
        (jolly_seber, (CAUGHT, FIRST, LAST, 0 * LAST)),
        (coverage_estimate, (CAUGHT, FIRST, (CAUGHT - FIRST) / 2, np.array(120.0))),
    ],
)
def test_kernels_lower_for_accelerators(kernel, arguments):
    assert_lowers(kernel, *map(jnp.asarray, arguments))


def test_never_seen_again():
    expected = [chance(np.eye(4)[j], False, PHI, P, j, True) for j in range(4)]
    with jax.enable_x64(True):
        survival, miss = np.exp(LOGS[0]), np.exp(LOGS[2])
        found = jax.jit(never_seen_again)(survival, 1 - survival, miss)
    np.testing.assert_allclose(found, expected)
