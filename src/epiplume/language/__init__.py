"""From model text to a Model."""
