"""Price paths, and the markets that simulate them."""
