# Any key of dhlnn hedge. Each takes one value, or one for each underlying.
volatility: marks
exercise: american
rate: 5%
cost: {default: 5bp, BOLT: 15bp}
index: MKT
keep: {DUNE: 1000}
earnings: {BOLT: 2024-03-13}
