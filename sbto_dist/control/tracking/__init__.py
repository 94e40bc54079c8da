"""Feedback that keeps a plant on one plan, and holds it or repeats the plan afterwards."""
