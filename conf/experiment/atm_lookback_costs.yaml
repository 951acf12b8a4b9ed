# @package _global_
# paper_lookback_costs where hedging matters: at the money, with the market's own risk aversion.
defaults:
  - override /option: lookback

sweep:
  method: [dhlnn, dhlnn_paper, dhntb, dhmlp, bsdh]
