"""Tables of option legs, as people type them or save them from a spreadsheet."""
