"""This package reads the files that users bring. Nothing here knows about hedging."""
