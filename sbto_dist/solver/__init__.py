"""The local solver, and the grouping of its plans into routes."""
