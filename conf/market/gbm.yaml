name: gbm
volatility: 0.1
drift: 0.0
volatility_range: null  # such as [0.1,0.4]: each training path draws its own
rate: 0.0  # continuous and yearly, like the dividend
dividend: 0.0
steps_per_year: 365.0
