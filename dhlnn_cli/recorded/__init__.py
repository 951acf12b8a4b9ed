"""The markets that come from files."""
