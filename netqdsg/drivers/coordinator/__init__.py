"""The process that leads a run: it assigns nodes, keeps the barrier and saves checkpoints."""
