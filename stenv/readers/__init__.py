"""Reading users' files: tables, times, orbits, positions and scenarios."""
