"""Starting points from a regression on the recorded voltage."""
