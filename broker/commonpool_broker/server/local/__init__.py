"""Members that the replica runs itself, with the SDK's own code, for callers that have no SDK."""
