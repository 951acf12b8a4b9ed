# @package _global_
# Carbonneau: the stock is traded once a month.
market:
  steps_per_year: 12.0
option:
  steps: 120
train:
  paths: 5000
