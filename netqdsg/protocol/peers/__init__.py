"""What peers say to each other, and how they find the graph."""
