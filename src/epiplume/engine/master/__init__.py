"""The Chapman-Kolmogorov equations of a flow model, on the states that it can reach."""
