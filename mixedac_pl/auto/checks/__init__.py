"""What the log itself says for or against an answer."""
