"""Advance a state by one step, differentiably."""
