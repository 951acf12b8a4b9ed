"""Tables of any kind: from a path to cells, and from cells to dates and numbers."""
