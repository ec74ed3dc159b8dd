"""The log posterior with its exact gradient, and the Gaussian that approximates it."""
