"""Carries the protocol over gRPC on threads, through outages and forks."""
