"""A user's own rule was released with these modules, whose positions are the stock's alone."""
