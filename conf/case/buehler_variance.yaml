# @package _global_
# Buehler et al.: the variance, without costs.
cost: 0.0
hedge_with:
  cost: 0.0
risk:
  objective: variance
