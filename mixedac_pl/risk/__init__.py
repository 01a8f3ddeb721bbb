"""The spread of returns and bounds under hidden confounding, from any fitted values."""
