"""Training one sampler for a family of problems, and planning with it."""
