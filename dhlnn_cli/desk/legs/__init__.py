"""An account's options and shares, from an export or a table of legs."""
