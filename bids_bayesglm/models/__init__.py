"""Models of one participant: sufficient statistics in, a fitted model out."""
