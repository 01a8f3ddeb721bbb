"""What a log must hold, and signs that it does not mean what it seems to."""
