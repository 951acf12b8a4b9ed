# @package _global_
# Carbonneau and Godin, "Equal risk pricing of derivatives with deep hedging": both sides of a put.
market:
  volatility: 0.1952
  drift: 0.0692  # beyond the rate
  rate: 0.02
  steps_per_year: 260.0
option:
  side: put
  steps: 60
  premium: 0.0
cost: 0.0
risk:
  objective: shortfall
  es_level: 0.95
policy:
  wealth: true
eval:
  paths: 200000
sweep:
  method: [dhlnn]
  cost: null
  option.quantity: [-1.0, 1.0]
