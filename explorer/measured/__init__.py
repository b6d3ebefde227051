"""Measured and outside curves: reading, fitting, structure functions and calibration."""
