name: gbm
volatility: 0.1
drift: 0.0
volatility_range: null  # such as [0.1,0.4]: each training path draws its own
rate: 0.0  # continuous and yearly, like the dividend
dividend: 0.0
steps_per_year: 365.0
ranges: null  # such as {volatility:[0.1,0.4]}: keys that training draws anew
reveal: true  # false tells the policies one volatility, and not each path's own
fitted_until: null  # the last date that dhlnn fit saw
