"""Physiologically structured fish stocks (Gracia-Bondía and Várilly 1988)."""
