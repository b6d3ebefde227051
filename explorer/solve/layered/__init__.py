"""The solver for flat stacks: the Fourier kernel and its plans."""
