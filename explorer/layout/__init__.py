"""Mask layouts: studies from GDSII and OASIS files, and back."""
