# @package _global_
# paper_optiver_convergence with the market's own cost and risk aversion.
defaults:
  - override /market: optiver
  - override /option: lookback

train:
  epochs: 40
eval:
  epochs: [10, 20, 30, 40]
sweep:
  method: [dhlnn, dhlnn_paper, dhntb, dhmlp, bsdh]
  cost: null
