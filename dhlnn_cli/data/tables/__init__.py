"""This package reads tables of any kind into cells, and cells into dates and numbers."""
