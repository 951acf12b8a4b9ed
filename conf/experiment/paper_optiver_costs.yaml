# @package _global_
# The paper's cost figures on the order book at market.path.
defaults:
  - override /market: optiver
  - override /option: paper_lookback

cost: 0.002
risk:
  aversion: 1.0
eval:
  paths: 10000
sweep:
  method: [dhlnn, dhlnn_paper, dhntb, dhmlp, bsdh]
  cost: [0.002, 0.004, 0.006, 0.008]
policy:
  carry: false
