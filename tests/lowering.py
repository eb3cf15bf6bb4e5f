"""Check that a kernel would compile for accelerators, without having one."""

import re

import jax
import jax.numpy as jnp


def assert_lowers(function, *args):
    """Lower ``function``, its gradient and its Hessian in the first argument for CUDA and TPU."""

    def total(*arguments):
        leaves = jax.tree.leaves(function(*arguments))
        return sum(jnp.sum(x) for x in leaves if jnp.issubdtype(x.dtype, jnp.floating))

    for program in (function, jax.grad(total), jax.hessian(total)):
        assert_exports(program, *args)


def assert_exports(program, *args):
    """Lower one program for CUDA and TPU, find no call back to the host, and return its text."""
    exported = jax.export.export(jax.jit(program), platforms=("cuda", "tpu"))(*args)
    found = re.findall(
        r"@\w*callback\w*|stablehlo\.(?:send|recv|infeed|outfeed)", exported.mlir_module()
    )
    assert not found, found
    return exported.mlir_module()
