"""The work of `dhlnn hedge` and `dhlnn replay`: advice on a real position or account."""
