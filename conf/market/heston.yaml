name: heston
volatility: 0.1  # the square root of the starting variance
kappa: 2.0
theta: null  # the long-run variance; null is the starting one
vol_of_vol: 0.3
rho: -0.7
