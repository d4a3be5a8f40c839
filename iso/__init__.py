"""Market designs, offers, the formulation, solving, pricing and the audit."""
