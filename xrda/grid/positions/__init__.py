"""Horizontal coordinates."""
