"""This package fits a hedge to the life that a real contract has left, for today's trade."""
