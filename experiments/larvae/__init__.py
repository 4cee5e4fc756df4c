"""Larval fish that share their food (Arino, Hbid and Bravo de la Parra 1998)."""
