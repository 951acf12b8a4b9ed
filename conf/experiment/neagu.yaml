# @package _global_
# Neagu, Godin and Kosseim, "Deep Reinforcement Learning Algorithms for Option Hedging": a call on GARCH.
defaults:
  - override /market: garch

market:
  mean: 0.0053341
  omega: 0.000182162
  alpha: 0.000265646
  gamma: 0.342757
  beta: 0.706114
  variance: 0.00196126
  steps_per_year: 12.0
  reveal: false
  volatility: 0.1937  # which the policies are told
option:
  steps: 12
cost: 0.0
risk:
  objective: semi_quadratic
train:
  epochs: 100
  paths: 50000
eval:
  paths: 1000000  # a few paths weigh heavily
sweep:
  method: [dhlnn]
  cost: null
