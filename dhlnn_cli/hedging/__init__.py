"""The released modules for a user's own rule, whose positions are the stock's alone."""
