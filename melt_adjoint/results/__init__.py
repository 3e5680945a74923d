"""What a run leaves behind: history, fields and figures."""
