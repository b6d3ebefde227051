"""The heat equation on a graded tensor mesh, for structures of boxes."""
