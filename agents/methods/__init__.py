"""Ways of deciding a slot: the built-in ones by name, simple rules, and users' own."""
