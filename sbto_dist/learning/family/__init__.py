"""The learner of one sampler for a family of problems."""
