"""Refine the mesh where the solution needs it, and move a state there."""
