name: heston
volatility: 0.1  # the square root of the starting variance
kappa: 2.0
theta: null  # the long-run variance; null is the starting one
vol_of_vol: 0.3
rho: -0.7
drift: 0.0
rate: 0.0  # continuous and yearly, like the dividend
dividend: 0.0
steps_per_year: 365.0
ranges: null  # such as {volatility:[0.1,0.4]}: keys that training draws anew
reveal: true  # false tells the policies one volatility, and not each path's own
fitted_until: null  # the last date that dhlnn fit saw
