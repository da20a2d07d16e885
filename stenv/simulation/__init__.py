"""An episode's state, its dynamics and its observations."""
