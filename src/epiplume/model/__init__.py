"""What the user wrote: the language, its expression graph, distributions and draws."""
