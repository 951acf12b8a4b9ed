# @package _global_
# The paper's cost figures: European calls at strikes 1.0 and 1.2.
risk:
  aversion: 1.0
eval:
  paths: 10000
sweep:
  method: [dhlnn, dhlnn_paper, dhntb, dhmlp, bsdh]
  option.strike: [1.0, 1.2]
policy:
  carry: false
