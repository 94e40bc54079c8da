"""Solids, their covers, worlds of them, and how near they come to each other."""
