"""What happens to the sampler's draws before they are returned."""
