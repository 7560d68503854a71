"""The `sim` runtime, which runs every node in one process with no I/O."""
