# @package _global_
# Carbonneau: the stock is traded once a year.
market:
  steps_per_year: 1.0
option:
  steps: 10
train:
  epochs: 150
  paths: 30000
