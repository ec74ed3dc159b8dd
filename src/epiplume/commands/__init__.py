"""A module for each command: its options, its result, and calls downward."""
