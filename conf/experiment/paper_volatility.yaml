# @package _global_
# The paper's volatility figures: trained at 0.1, tested up to 0.4.
cost: 0.005
option:
  strike: 1.2
risk:
  aversion: 1.0
eval:
  paths: 10000
  volatilities: [0.1, 0.2, 0.3, 0.4]
sweep:
  method: [dhlnn, dhlnn_paper, dhntb, dhmlp, bsdh]
policy:
  carry: false
