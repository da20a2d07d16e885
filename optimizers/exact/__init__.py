"""The optimum of a slot, and the lower bound that certifies it."""
