defaults:
  - quiet_hydra
  - _self_
  - method: dhlnn
  - option: european
  - market: gbm  # after the option, whose steps it may set
  - hedge_with: none
  - case: null  # one row of a published table
  - experiment: null

cost: 0.002  # of the value traded; on market=optiver also half_spread
charge_close: false  # whether closing the position at expiry pays the cost

frictions:  # of each order in the stock, with money in units of the first price
  fee: 0.0
  minimum: 0.0  # on the cost
  impact: 0.0  # times the shares squared, times the price
  lot: null  # every position is a multiple of it

assets:  # on a market with several
  traded: null  # names, or numbers from 0; null is all of them
  # Each is a list with a value for every asset, in place of cost or of the key under frictions or limits.
  cost: null
  fee: null
  minimum: null
  impact: null
  lot: null
  min: null
  max: null

risk:
  aversion: 100.0  # 1 on a contract of 100 shares
  es_level: 0.9
  objective: entropic  # or shortfall, mean_std, variance, quadratic, semi_quadratic
  std_weight: 1.5  # for mean_std
  degree: null  # the power of money that your own measure is in; null finds it

limits:  # on the position, in shares
  min: null
  max: null

policy:
  network: builtin  # or one of your own, from plugins=FILE
  features: []  # further inputs: your own, or states of the market
  wealth: auto  # whether the network sees its PNL so far; auto does for the two quadratic objectives
  width: 64
  depth: 4
  lattice: true  # false evaluates the network at every point
  carry: true  # whether a band that was learned at one volatility follows a formula to others
  leverage: auto  # on chains, the share of Hull and White's correction to the delta: auto, or 0 to 1
  time_nodes: 12
  moneyness_nodes: 24
  volatility_nodes: 6
  contrast_nodes: 2  # the axis for market.second_volatility
  position_nodes: 16  # dhmlp's axis for the position held
  feature_nodes: 6
  wealth_nodes: 16

train:
  epochs: 50
  paths: 10000
  budget: null  # the most training paths that a method may draw, in all
  loss: auto  # or final, stepwise; auto is final unless recorded data are few
  fresh_paths: true  # false reuses the first epoch's paths
  noise: 0.0  # the relative error with which training prices are observed
  threads: 1  # null takes this worker's share of the cores; the numbers then depend on that
  checkpoint_seconds: 2.0

eval:
  paths: 100000
  volatilities: null  # the training one, or such as [0.1,0.2,0.3,0.4]
  epochs: null  # the last, or such as [10,20,30,40]
  export: false
  attribution: false  # split each PNL by the greeks, into attribution.csv
  freeze_volatility: false  # tell the policy its training volatility, not the market's
  optimum: null  # whether to solve for it, and so give a gap; null does for the entropic loss on one asset
  validation_paths: 5000  # for the learning curve, and no more than eval.paths; 0 for none

seed: 0
device: auto
out: null
figures: png  # pdf writes each figure as vectors too
tracker: null  # or mlflow

# The grid of `dhlnn sweep`. A key's list applies only while the key is at the list's first value
# and is not on the command line.
sweep:
  method: [dhlnn, dhntb, dhmlp, bsdh]
  cost: [0.002, 0.004, 0.006, 0.008]
