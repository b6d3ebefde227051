"""The layout's factors along one lateral axis."""
