name: garch
volatility: null  # yearly; null is 0.1, or with an omega that of the first variance
mean: null  # of the log return; null is no drift. This and the keys down to variance are for one step
omega: null  # null follows from the volatility
alpha: 0.03
gamma: 0.1  # added to alpha after a fall
beta: 0.9
variance: null  # the first; null is the long-run one
shocks: normal  # or t
dof: 6.0  # of t
rate: 0.0  # continuous and yearly, like the dividend
dividend: 0.0
steps_per_year: 365.0
ranges: null  # such as {volatility:[0.1,0.4]}: keys that training draws anew
reveal: true  # false tells the policies one volatility, and not each path's own
fitted_until: null  # the last date that dhlnn fit saw
