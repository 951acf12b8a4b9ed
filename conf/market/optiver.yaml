# @package _global_
market:
  name: optiver
  path: null
  wap: paper  # or optiver
  interval: null  # seconds in a step: 15, or 10 where the book has a row every 10
  stocks: null  # all, or such as [0,1,2]
  test_fraction: 0.2
  rate: 0.0  # continuous and yearly, like the dividend
  dividend: 0.0
  clip_deviations: 8.0  # of a training step; null for no clipping
  exponent_cap: 3.0  # on one training path's entropic weight; null for none
  keep_spikes: false
  decimal: null  # point or comma, for a CSV file that leaves it open

# A path moves by about 0.003, so at the usual cost of 0.002 nothing would hedge.
cost: 0.0001
risk:
  aversion: 300.0
sweep:
  cost: [0.0001, 0.0002, 0.0003, 0.0004]
