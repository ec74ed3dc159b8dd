"""Forecasts made again at past origins, and their scores."""
