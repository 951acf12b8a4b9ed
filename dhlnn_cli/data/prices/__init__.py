"""Price histories: from tables to dated series, and what those say of their own faults."""
