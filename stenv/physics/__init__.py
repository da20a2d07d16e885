"""The site, the orbits, the sky and the channels."""
