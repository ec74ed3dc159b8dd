"""Work shared among threads or the workers of a cluster."""
