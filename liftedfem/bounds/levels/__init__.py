"""The bound that lists every split of the terminals, which is tight if they lie on their hull."""
