"""Repeated experiments."""
