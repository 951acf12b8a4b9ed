# @package _global_
# Cao, Chen, Farghadani, Hull, Poulos, Wang and Yuan, "Gamma and vega hedging using deep
# distributional reinforcement learning".
defaults:
  - override /option: flow
  - override /hedge_with: rolling
market:
  volatility: 0.3
  steps_per_year: 252.0
cost: 0.0
hedge_with:
  cost: 0.005
risk:
  objective: mean_std
  std_weight: 1.645
  es_level: 0.95
train:
  paths: 5000
sweep:
  method: [dhlnn]
  cost: null
  risk.objective: [mean_std, shortfall]
  hedge_with.cost: [0.005, 0.01, 0.02]
