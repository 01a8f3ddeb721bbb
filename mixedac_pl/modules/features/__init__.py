"""Bases: the functions in which a value is linear."""
