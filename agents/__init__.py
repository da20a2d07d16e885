"""Who decides, how they learn, and how they are compared."""
