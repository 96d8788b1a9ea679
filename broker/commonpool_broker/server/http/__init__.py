"""The HTTP front end: metrics and probes."""
