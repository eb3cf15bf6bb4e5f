"""Host linear algebra on small matrices."""

from functools import cache
from typing import Any

import numpy as np

_SMALL, _LARGE = 25, 400  # LAPACK starts to divide and conquer above 25


def eigh(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``numpy.linalg.eigh``. At middling sizes BLAS threads only spin, and on a busy machine
    that makes it thirty times slower, so it gets one."""
    if not _SMALL < matrices.shape[-1] < _LARGE:
        return np.linalg.eigh(matrices)
    with _controller().limit(limits=1, user_api="blas"):
        return np.linalg.eigh(matrices)


@cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
