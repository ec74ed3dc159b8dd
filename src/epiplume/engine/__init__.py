"""Model and draws in, trajectories out: the compiler, the solvers and the threads."""
