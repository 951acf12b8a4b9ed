# @package _global_
# Cao, Chen, Hull and Poulos, "Deep Hedging of Derivatives Using Reinforcement Learning".
market:
  volatility: 0.2
  drift: 0.05
  steps_per_year: 250.0
option:
  steps: 20
cost: 0.01
charge_close: true
risk:
  objective: mean_std
eval:
  paths: 200000
sweep:
  method: [dhlnn]
  cost: null
  option.steps: [20, 60]
