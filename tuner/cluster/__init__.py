"""Ray itself: start a local one or a node, join a cluster, and check its nodes."""
