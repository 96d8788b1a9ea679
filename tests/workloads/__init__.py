"""Ordinary traffic with no faults, on the real limiters and on the reference."""
