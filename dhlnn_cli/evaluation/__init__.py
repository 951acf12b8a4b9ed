"""This package tests policies, and gives figures, their uncertainty and warnings."""
