name: merton
volatility: 0.1  # of the diffusion alone
jump_rate: 5.0  # a year
jump_mean: -0.01  # of the log price
jump_std: 0.015
rate: 0.0  # continuous and yearly, like the dividend
dividend: 0.0
steps_per_year: 365.0
