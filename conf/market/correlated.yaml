name: correlated
volatilities: [0.2, 0.3]  # one for each asset, up to 50
correlation: 0.6  # or a list of loadings on one factor, or a matrix
names: []  # such as [ACME,INDEX]; else the assets go by their numbers from 0
rate: 0.0  # continuous and yearly, like the dividend, which every asset pays
dividend: 0.0
steps_per_year: 365.0
ranges: null  # such as {correlation:[0.2,0.8]}: keys that training draws anew
reveal: true  # false tells the policies one volatility, and not each path's own
fitted_until: null  # the last date that dhlnn fit saw
