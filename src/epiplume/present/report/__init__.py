"""One HTML file with all that a model allows to be said."""
