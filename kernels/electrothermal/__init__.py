"""Transistor models, and the loop in which they heat themselves."""
