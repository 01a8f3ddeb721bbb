"""Offline policy evaluation with Mixed-AC."""
