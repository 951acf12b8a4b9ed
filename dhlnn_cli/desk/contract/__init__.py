"""A hedge for the life that a real contract has left, for today's trade."""
