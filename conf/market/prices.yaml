# @package _global_
market:
  name: prices
  path: null
  test_fraction: 0.2
  # Each is detected when null.
  column: null
  date_column: null
  ticker_column: null
  tickers: null
  date_order: null  # dmy, mdy or ymd
  decimal: null  # point or comma

cost: 0.002
risk:
  aversion: 10.0  # at 100, a few crash windows carry the whole entropic loss
