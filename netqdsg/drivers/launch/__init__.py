"""Ways to start workers: in this process, as child processes, or on Ray."""
