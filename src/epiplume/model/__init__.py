"""A checked model, with its distributions, its time axis and its draws."""
