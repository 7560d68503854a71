"""Control among peers: down the tree once, and up it merged."""
