"""What every stage runs on: the clock, the ranks, the compiler, and safe storage."""
