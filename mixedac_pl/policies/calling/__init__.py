"""Calling a user's policy with the states that it expects, and reading its answer."""
