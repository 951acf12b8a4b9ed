"""This package does the work of `dhlnn hedge`. A policy comes from a `checkpoint`, or is trained
for a `contract`."""
