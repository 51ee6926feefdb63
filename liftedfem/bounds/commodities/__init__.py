"""The bound with one potential per terminal, which needs no list of splits."""
