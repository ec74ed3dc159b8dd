"""Model and draws in, trajectories out."""
