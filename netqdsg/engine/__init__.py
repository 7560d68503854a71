"""The node core and the supervisor. They do no I/O."""
