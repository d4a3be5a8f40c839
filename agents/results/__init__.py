"""A run's tables, in memory and on disk. Start with results.py.

tables.py turns a settled day into rows, and store.py keeps them. stored_day.py builds the day again
from its rows, so that it can be settled under other rules or explained.
"""
