"""Structures: blocks and layers of their own size, on a mesh that the user never sees."""
