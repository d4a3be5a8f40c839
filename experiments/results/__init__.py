"""A run's tables, in memory and on disk. Start with results.py.

tables.py and day_record.py turn a day into rows, and stored_day.py builds it again from them: to
be settled anew, in resettling.py, or explained, from questions.py.
"""
