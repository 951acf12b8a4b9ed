# @package _global_
# paper_costs where hedging matters: at the money, with the market's own risk aversion.
sweep:
  method: [dhlnn, dhlnn_paper, dhntb, dhmlp, bsdh]
