"""Revenue, uplift, its allocation and the ledger."""
