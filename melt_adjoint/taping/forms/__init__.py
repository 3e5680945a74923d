"""Assemble UFL forms and their derivatives, and keep what does not change."""
