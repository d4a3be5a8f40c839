"""One unit-commitment formulation for every stage, a module per family of constraints."""
