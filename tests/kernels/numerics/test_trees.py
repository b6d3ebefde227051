from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import pytest

from kernels.numerics import backend, trees


class Pair(NamedTuple):
    first: object
    second: object


@backend.pytree
@dataclass(frozen=True)
class Labelled:
    value: object
    label: str = field(metadata={"static": True})


TREE = {"a": [1, (2, None)], "b": Pair(3, Labelled((4, 5), "kept")), "c": ()}


def test_trees_are_walked_as_jax_walks_them():
    assert trees.leaves(TREE) == jax.tree.leaves(TREE) == [1, 2, 3, 4, 5]
    found = trees.map_leaves(pow, TREE, TREE)
    assert found == jax.tree.map(pow, TREE, TREE)
    assert jax.tree.structure(found) == jax.tree.structure(TREE)


def test_leaves_are_replaced_in_order():
    assert trees.with_leaves(TREE, "vwxyz") == jax.tree.structure(TREE).unflatten("vwxyz")


def test_trees_of_different_lengths_are_refused():
    with pytest.raises(ValueError, match="shorter"):
        trees.map_leaves(pow, (1, 2), (1,))
