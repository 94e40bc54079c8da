"""Our solver against its peers, from the same guesses and with the same wall time on one core."""
