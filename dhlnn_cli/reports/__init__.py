"""The tables, the figures and the HTML page."""
