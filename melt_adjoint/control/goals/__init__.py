"""What a run is asked for: targets, limits, and the quantities that they read."""
