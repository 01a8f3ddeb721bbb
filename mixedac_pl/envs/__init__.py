"""Simulated problems."""
