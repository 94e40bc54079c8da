"""Training a controller: the sampler, run in the plant's own time."""
