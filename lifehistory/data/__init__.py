"""Readers for users' own files: forcing series, life tables and surveys."""
