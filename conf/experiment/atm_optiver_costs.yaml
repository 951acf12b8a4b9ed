# @package _global_
# paper_optiver_costs with the market's own costs and risk aversion.
defaults:
  - override /market: optiver
  - override /option: lookback

sweep:
  method: [dhlnn, dhlnn_paper, dhntb, dhmlp, bsdh]
