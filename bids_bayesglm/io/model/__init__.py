"""What to fit: one description, from flags or from a BIDS Stats Model, and the designs that it gives."""
