"""Policies on test paths: figures, their uncertainty, and warnings."""
