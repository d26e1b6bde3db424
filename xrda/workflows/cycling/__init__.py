"""Forecasts and analyses in turn."""
