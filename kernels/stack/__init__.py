"""The layer stack's response to each lateral wavenumber."""
