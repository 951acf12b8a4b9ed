name: heston
volatility: 0.1  # the square root of the starting variance
kappa: 2.0
theta: null  # the long-run variance; null is the starting one
vol_of_vol: 0.3
rho: -0.7
rate: 0.0  # continuous and yearly, like the dividend
dividend: 0.0
steps_per_year: 365.0
