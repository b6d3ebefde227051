"""Find batched LAPACK in a CPU's programs, where it can deadlock: see `kernels.numerics.linalg`."""

import math
import re
from functools import wraps

import jax

_CALL = re.compile(r"(@lapack_\w+|stablehlo\.(?:triangular_solve|cholesky)).* : \(?tensor<([\dx]*)")


def batched_calls(program):
    """List the routines that a program, in StableHLO, calls on more than one matrix."""
    return [
        f"{routine} on {operand}"
        for routine, operand in _CALL.findall(str(program))
        if math.prod(map(int, operand.split("x")[:-3])) > 1
    ]


def lowered(function, *arguments, platform="cpu"):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()


def refusing_batches(compile_program):
    """Wrap JAX's compiler, so that a program which might hang fails instead."""

    @wraps(compile_program)
    def checked(backend, program, *arguments, **options):
        if backend.platform == "cpu" and (calls := batched_calls(program)):
            raise AssertionError(f"Batched LAPACK can deadlock a CPU: {calls}")
        return compile_program(backend, program, *arguments, **options)

    return checked
