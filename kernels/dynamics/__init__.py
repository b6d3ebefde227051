"""Responses in time and in frequency."""
