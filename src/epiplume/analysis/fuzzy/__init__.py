"""Alpha-cuts of a fuzzy solution: by search, or in interval arithmetic."""
