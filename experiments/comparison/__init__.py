"""Treatments compared with a baseline on paired days. Start with compare.py."""
