"""How each solver takes a step."""
