"""Observed tables, as people save them."""
