"""Price paths come from the markets of this package."""
