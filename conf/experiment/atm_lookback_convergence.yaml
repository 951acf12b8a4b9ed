# @package _global_
# paper_lookback_convergence where hedging matters: at the money, with the market's own risk aversion.
defaults:
  - override /option: lookback

train:
  epochs: 40
eval:
  epochs: [10, 20, 30, 40]
sweep:
  method: [dhlnn, dhlnn_paper, dhntb, dhmlp, bsdh]
  cost: null
