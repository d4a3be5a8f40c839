"""Solves a compiled program. Start with search.py; highs.py talks to the usual solver."""
