"""Figures worked out from runs and cases: NREL's studies of prices, revenue and adequacy, and the
intervals of paired samples."""
