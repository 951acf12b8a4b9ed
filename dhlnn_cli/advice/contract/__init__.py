"""From a real contract to today's trade: a hedge is fitted to the life that is left."""
