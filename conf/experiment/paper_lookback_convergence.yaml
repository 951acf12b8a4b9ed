# @package _global_
# The appendix's convergence figures: a lookback call at strike 1.2.
defaults:
  - override /option: paper_lookback

option:
  strike: 1.2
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
