"""The one optimal control problem, by single shooting over the one rollout."""
