"""This package makes the tables, the figures and the HTML page."""
