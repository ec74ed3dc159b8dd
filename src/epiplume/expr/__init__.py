"""Expressions as a shared graph, and all that can be done with one."""
