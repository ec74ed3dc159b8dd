"""From data to the inputs of a model: optimisers and samplers."""
