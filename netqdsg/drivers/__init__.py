"""Drives the engine: the coordinator, its workers, the simulator, and their transport."""
