"""The broker's end of the protocol, with no I/O: streams in, writes to the books out."""
