"""A market's rules, as data. Start with stage.py; gates.py lays one on the calendar."""
