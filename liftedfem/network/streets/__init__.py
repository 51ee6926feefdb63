"""The search along streets, whose solutions are flows on the edges of a fixed graph."""
