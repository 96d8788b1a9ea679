"""Quotas: limits on what is spent in a window of time. `allotment.py` has their rules."""
