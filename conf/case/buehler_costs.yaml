# @package _global_
# Buehler et al.: the shortfall at 0.99, with a cost on both instruments.
cost: 0.01
hedge_with:
  cost: 0.01
risk:
  objective: shortfall
  es_level: 0.99
