"""What is to be run: the job, its stages, and the choice and tuning of its method."""
