# @package _global_
# The paper's convergence figures on the order book at market.path.
defaults:
  - override /market: optiver
  - override /option: paper_lookback

cost: 0.002
risk:
  aversion: 1.0
train:
  epochs: 40
eval:
  paths: 10000
  epochs: [10, 20, 30, 40]
sweep:
  method: [dhlnn, dhlnn_paper, dhntb, dhmlp, bsdh]
  cost: null
policy:
  carry: false
