"""A result as tables and maps for other programs. None of these is read back."""
