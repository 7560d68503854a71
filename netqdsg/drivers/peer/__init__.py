"""A peer: a worker that also passes control on, and leads the run if the graph picks it."""
