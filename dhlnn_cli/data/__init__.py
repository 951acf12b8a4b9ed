"""Readers of the files that users bring. Nothing here knows about hedging."""
