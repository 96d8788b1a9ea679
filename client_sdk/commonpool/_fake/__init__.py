"""The broker behind the fake clients. It answers at once, on the caller's thread."""
