"""Figures. Each function returns a Matplotlib figure."""
