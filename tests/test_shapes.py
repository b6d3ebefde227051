import os
import subprocess
import sys
from typing import NamedTuple

import jax
import numpy as np
import pytest
from jaxtyping import Float, Int

from kernels.numerics.backend import Array
from tests import shapes
from tests.cases import ROOT

ROW, TABLE = np.ones(3), np.ones((2, 3))


class Pair(NamedTuple):
    first: Float[Array, "*batch n"]
    second: Int[Array, " n"] | None


def repeat(row: Float[Array, " n"], pairs: list[Pair]) -> tuple[Float[Array, " n"], int]:
    return row.repeat(len(pairs)), 0


@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit], ids=["numpy", "traced"])
@pytest.mark.parametrize(
    ("row", "pairs", "fault"),
    [
        (ROW, [Pair(TABLE, np.arange(3))], None),
        (TABLE, [Pair(ROW, None)], "repeat: row"),
        (ROW + 0j, [Pair(ROW, None)], "repeat: row"),
        (ROW, [Pair(ROW, None)] * 2, "repeat: return"),
        (ROW, [Pair(TABLE, np.arange(2))], "Pair: second"),
    ],
)
def test_ranks_types_and_sizes_are_checked_also_in_records(row, pairs, fault, wrap, monkeypatch):
    monkeypatch.setattr(shapes, "faults", faults := set())
    wrap(shapes.checked(repeat))(row, pairs)
    assert [fault in own for own in faults] == ([True] if fault else [])
    faults.clear()


def test_a_false_annotation_in_a_kernel_fails_the_test_that_calls_it(tmp_path):
    (tmp_path / "kernels").mkdir()
    (tmp_path / "kernels/__init__.py").touch()
    (tmp_path / "kernels/turn.py").write_text(
        "from jaxtyping import Float\nfrom numpy import ndarray\n"
        "def turn(a: Float[ndarray, 'm n']) -> Float[ndarray, 'm n']: return a.T"
    )
    (tmp_path / "test_turn.py").write_text(
        "from numpy import eye\nfrom kernels.turn import turn\n"
        "def test_oblong(): turn(eye(2, 3))\ndef test_square(): turn(eye(2))"
    )
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-p", "tests.shapes"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    assert "2 passed, 1 error" in done.stdout
    assert "kernels.turn.turn: return is annotated Float[m n] and is float64 (3, 2)" in done.stdout
