"""`--timeline`, from the recorded pieces to its tables, its summary and its trace file."""
