"""Many runs of a model, and their summaries."""
