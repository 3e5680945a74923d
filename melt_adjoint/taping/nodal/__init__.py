"""Evaluate and differentiate UFL expressions at the nodes, with NumPy."""
