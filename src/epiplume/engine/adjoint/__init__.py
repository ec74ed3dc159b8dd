"""A run of the model as a tape of operations, which gives a gradient when it is read backwards."""
