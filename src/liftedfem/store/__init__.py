"""Safe storage for any number of ranks: atomic files, shared arrays and checkpoints."""
