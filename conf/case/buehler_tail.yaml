# @package _global_
# Buehler et al.: the shortfall at 0.99, without costs.
cost: 0.0
hedge_with:
  cost: 0.0
risk:
  objective: shortfall
  es_level: 0.99
