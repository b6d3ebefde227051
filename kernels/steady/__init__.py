"""Impedance matrices and steady temperatures of a flat stack."""
