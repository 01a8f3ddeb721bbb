"""Running stages under a Trainer, and their checkpoints."""
