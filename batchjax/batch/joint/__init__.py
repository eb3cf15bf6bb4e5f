"""The joint model of marked and unmarked animals."""

from typing import Any


def __getattr__(name: str) -> Any:
    # The counts are checked before JAX is imported, so the package itself must not import it.
    if name != "JointProblem":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from batchjax.batch.joint.problem import JointProblem

    return JointProblem
