"""A food-limited fishery in a seasonal sea (Idels and Khokhlov)."""
