"""From cells to numbers: which column plays which part, and what each row says."""
