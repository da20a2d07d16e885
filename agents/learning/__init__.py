"""Networks, learning algorithms and training folders."""
