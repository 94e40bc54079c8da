"""The sampler against its peers, from the same source and with the same wall time on one core."""
