"""The gRPC front end: members' streams and the admin calls."""
