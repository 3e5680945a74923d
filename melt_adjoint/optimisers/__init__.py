"""Minimise a nonlinear program by Gauss-Newton, TAO or ROL. Nothing here knows of a PDE."""
