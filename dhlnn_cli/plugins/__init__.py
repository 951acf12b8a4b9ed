"""Users' own parts: their definitions, their keys, and how they are found and called."""
