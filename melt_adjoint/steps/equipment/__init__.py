"""Lumps and channels, solved together with the body."""
