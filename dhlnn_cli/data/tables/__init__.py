"""From tables of any kind to cells, and from cells to dates and numbers."""
