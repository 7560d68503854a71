"""A process that runs some of the nodes for a coordinator."""
