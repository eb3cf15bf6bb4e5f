"""Host linear algebra on small matrices."""

from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import numpy as np

_SMALL, _LARGE = 25, 400  # LAPACK starts to divide and conquer above 25


def eigh(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    with one_thread(matrices.shape[-1]):
        return np.linalg.eigh(matrices)


def one_thread(size: int) -> AbstractContextManager[Any]:
    """On matrices of middling size BLAS threads only spin, and on a busy machine that makes them
    thirty times slower, so they get one."""
    middling = _SMALL < size < _LARGE
    return _controller().limit(limits=1, user_api="blas") if middling else nullcontext()


@cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
