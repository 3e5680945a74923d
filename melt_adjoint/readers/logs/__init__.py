"""Read what loggers, instruments and spreadsheets write. Nothing here needs Firedrake."""
