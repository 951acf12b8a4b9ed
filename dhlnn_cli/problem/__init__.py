"""This package says what is asked: the account, and the measure of its risk."""
