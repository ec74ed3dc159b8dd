"""Choosing between policies under uncertainty."""
