"""The Mesa agents, their policies and the Mesa model."""
