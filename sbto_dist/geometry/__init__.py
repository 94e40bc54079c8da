"""Projection onto, and motion along, the zero set of a constraint map."""
