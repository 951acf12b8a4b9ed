# @package _global_
# The appendix's cost figures: a lookback call at strike 1.2.
defaults:
  - override /option: paper_lookback

option:
  strike: 1.2
risk:
  aversion: 1.0
eval:
  paths: 10000
sweep:
  method: [dhlnn, dhlnn_paper, dhntb, dhmlp, bsdh]
policy:
  carry: false
