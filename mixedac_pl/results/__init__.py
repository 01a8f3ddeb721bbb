"""What an evaluation gives back, and how it is stored."""
