"""Joint, two-level and classical models of a group."""
