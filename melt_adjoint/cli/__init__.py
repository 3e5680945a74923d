"""The melt-adjoint command."""
