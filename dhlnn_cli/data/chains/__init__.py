"""An option chain has a row for each contract and date, in any vendor's layout."""
