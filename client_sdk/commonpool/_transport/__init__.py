"""Runs the protocol over gRPC on background threads, and handles outages and forks."""
