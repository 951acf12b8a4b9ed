"""What the hedger owes: a book of options, or one episode of a chain."""
