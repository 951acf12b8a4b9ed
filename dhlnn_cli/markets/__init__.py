"""Where price paths come from."""
