name: merton
volatility: 0.1  # of the diffusion alone
jump_rate: 5.0  # a year
jump_mean: -0.01  # of the log price
jump_std: 0.015
drift: 0.0
rate: 0.0  # continuous and yearly, like the dividend
dividend: 0.0
steps_per_year: 365.0
ranges: null  # such as {volatility:[0.1,0.4]}: keys that training draws anew
reveal: true  # false tells the policies one volatility, and not each path's own
fitted_until: null  # the last date that dhlnn fit saw
