"""What a run keeps: checkpoints and their formats, the history of rounds, and totals."""
