"""Vertical coordinates."""
