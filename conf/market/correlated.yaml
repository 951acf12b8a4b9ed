name: correlated
volatilities: [0.2, 0.3]  # one for each asset, up to 50
correlation: 0.6  # or a list of loadings on one factor, or a matrix
names: []  # such as [ACME,INDEX]; else the assets go by their numbers from 0
rate: 0.0  # continuous and yearly, like the dividend, which every asset pays
dividend: 0.0
steps_per_year: 365.0
