"""The compiled form of the robust design's kernels."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax

from batchjax.inference.compiled import compiled


@cache
def batched(
    function: Callable[..., Any], *, axes: int | tuple[int | None, ...] = 0, hot: bool = False
) -> Callable[..., Any]:
    """``function`` over the ``axes`` of its arguments. Only a ``hot`` one is worth optimising."""
    vectorised = jax.vmap(function, axes)
    return jax.jit(vectorised) if hot else compiled(vectorised, optimise=False)
