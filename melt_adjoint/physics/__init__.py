"""Materials, boundary conditions and equations, as functions that return UFL."""
