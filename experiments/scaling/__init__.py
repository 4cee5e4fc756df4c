"""How individuals approach their limit as their number grows, and how they leave it."""
