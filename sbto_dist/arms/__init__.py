"""Arms: quick motions from rest to rest, in a world."""
