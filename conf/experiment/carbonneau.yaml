# @package _global_
# Carbonneau, "Deep hedging of long-term financial derivatives": a guarantee over ten years.
defaults:
  - override /option: ratchet
  - override /case: carbonneau_yearly

market:
  volatility: 0.15
  drift: 0.07  # beyond the rate
  rate: 0.03
option:
  premium: 0.17689
cost: 0.0
risk:
  objective: quadratic
eval:
  paths: 300000
sweep:
  method: [dhlnn]
  cost: null
  risk.objective: [quadratic, semi_quadratic]
hydra:
  sweeper:
    params:
      case: carbonneau_yearly,carbonneau_monthly
