"""Meshes: read from files, checked and changed as plain arrays, and handed to Firedrake."""
