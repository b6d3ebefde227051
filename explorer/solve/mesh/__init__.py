"""The solver for structures: blocks and layers of other sizes."""
