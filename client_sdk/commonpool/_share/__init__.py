"""Using a grant as an amount: `join` and `join_many`."""
