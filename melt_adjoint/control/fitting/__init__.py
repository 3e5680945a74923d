"""Unknowns and states from measurements, by the same problem and rollout as a plan."""
