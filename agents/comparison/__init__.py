"""Running methods on the same slots, and reporting the result."""
