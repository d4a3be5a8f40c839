"""The power system and its series, readers and built-in cases."""
