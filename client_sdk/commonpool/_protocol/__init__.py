"""The client's end of the protocol and the lease, with no I/O."""
