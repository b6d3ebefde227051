"""Conductivity that depends on temperature."""
