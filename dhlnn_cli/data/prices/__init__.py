"""From tables to dated series of prices, with their faults."""
