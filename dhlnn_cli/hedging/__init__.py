"""Kept for the import that a user's own rule was shown to make."""
