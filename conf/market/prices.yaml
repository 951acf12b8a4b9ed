# @package _global_
market:
  name: prices
  path: null
  test_fraction: 0.2
  rate: 0.0  # continuous and yearly, like the dividend
  dividend: 0.0  # leave at 0 for prices that are adjusted for dividends
  folds: 1  # stretches of test dates, each hedged by a model trained on all before it
  joint: false  # true hedges the series together, as the assets of one market
  implied_column: null  # implied volatility, in percent or as a fraction
  second_volatility: false  # one more input: realised beside implied, or else long beside short
  clip_deviations: 8.0  # of a training step; null for no clipping
  exponent_cap: 3.0  # on one training path's entropic weight; null for none
  keep_spikes: false
  # Each is detected when null.
  column: null
  date_column: null
  ticker_column: null
  tickers: null
  venue: null  # where one ticker has prices from several
  date_order: null  # dmy, mdy or ymd
  decimal: null  # point or comma
  sheet: null  # of a workbook, by name or number
  steps_per_year: null

cost: 0.002
risk:
  aversion: 10.0  # at 100, a few crash windows carry the whole entropic loss
