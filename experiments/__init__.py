"""Runs, studies and stored results."""
