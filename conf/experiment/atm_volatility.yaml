# @package _global_
# paper_volatility where hedging matters: at the money, with the market's own risk aversion.
cost: 0.005
eval:
  volatilities: [0.1, 0.2, 0.3, 0.4]
sweep:
  method: [dhlnn, dhlnn_paper, dhntb, dhmlp, bsdh]
