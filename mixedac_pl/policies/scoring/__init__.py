"""Writing a target's choices into a log."""
