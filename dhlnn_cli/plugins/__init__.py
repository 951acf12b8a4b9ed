"""This package defines, finds, keys and calls users' own parts."""
