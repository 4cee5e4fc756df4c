"""A comparison set out for reading: on a terminal, as JSON, and as one HTML page."""
