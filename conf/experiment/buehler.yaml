# @package _global_
# Buehler, Gonon, Teichmann and Wood, "Deep Hedging": a call on Heston, with a variance swap.
defaults:
  - override /market: heston
  - override /hedge_with: variance_swap
  - override /case: buehler_median

market:
  volatility: 0.2
  kappa: 1.0
  theta: 0.04
  vol_of_vol: 2.0
train:
  epochs: 100
eval:
  paths: 200000
sweep:
  method: [dhlnn]
  cost: null
hydra:
  sweeper:
    params:
      case: buehler_median,buehler_tail,buehler_costs,buehler_variance
