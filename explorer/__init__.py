"""Thermal design-space explorer for multi-finger HEMTs and HBTs.

The names in __init__.pyi are the whole public API; docs/python.md describes them. They are loaded
on first use, which keeps the command line quick.
"""

import os
import sys

import lazy_loader

from explorer import forks  # noqa: F401  (it must know of a fork, whatever has been loaded)

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

# JAX would take three quarters of a GPU's memory at once, and a dashboard would starve a sweep.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

# JAX must be in float64 before a caller's jax.grad rounds its first argument.
if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"
