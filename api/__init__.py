"""Agent-based simulation of ISO electricity markets."""
