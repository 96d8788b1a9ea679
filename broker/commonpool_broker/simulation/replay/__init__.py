"""What a pool would have done with recorded demand or requests."""
