"""From a `Problem` or a `Target` to a `Density`: coordinates, bounds and scales."""
