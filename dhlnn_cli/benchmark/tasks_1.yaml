# Version 1 of the benchmark. It is frozen: a change belongs in a new version.
# Every key of a task is here, so that no later default can reach it. `<<` takes in another mapping.
shared:
  - &simulated {rate: 0.0, dividend: 0.0, steps_per_year: 365.0, ranges: null, reveal: true, fitted_until: null}
  - &gbm {<<: *simulated, name: gbm, volatility: 0.2, drift: 0.0, volatility_range: null}
  - &pair {<<: *simulated, name: correlated, names: []}
  - &dealt {steps: 30, premium_volatility: null, premium: null}
  - &short {<<: *dealt, strike: 1.0, quantity: -1.0}
  - &call {<<: *short, name: european, side: call, exercise: european, asset: 0}
  - &free {fee: 0.0, minimum: 0.0, impact: 0.0, lot: null}
  - &assets {traded: null, cost: null, fee: null, minimum: null, impact: null, lot: null, min: null, max: null}
  - &risk {objective: entropic, aversion: 50.0, es_level: 0.9, std_weight: 1.5, degree: null}
  - &eval {paths: 100000, volatilities: null, epochs: null, freeze_volatility: false, validation_paths: 5000, optimum: true}
  - &task
    market: *gbm
    option: *call
    hedge_with: {name: none}
    cost: 0.002
    charge_close: false
    frictions: *free
    assets: *assets
    risk: *risk
    limits: {min: null, max: null}
    train: {budget: 500000, noise: 0.0}
    eval: *eval

scored:
  call:
    <<: *task
    cost: 0.001
  dear_put:
    <<: *task
    market: {<<: *gbm, volatility: 0.25}
    option: {<<: *call, side: put, strike: 0.97}
    cost: 0.01
    risk: {<<: *risk, aversion: 30.0}
  lookback:
    <<: *task
    market: {<<: *gbm, volatility: 0.15}
    option: {<<: *short, name: lookback, side: call, asset: 0, steps: 20, continuous_delta: false, approximate_premium: false}
    cost: 0.003
  long_straddle:
    <<: *task
    market: {<<: *gbm, rate: 0.04, drift: 0.05}
    option: {<<: *short, name: straddle, exercise: european, asset: 0, quantity: 1.0}
    risk: {<<: *risk, aversion: 30.0}
  binary:
    <<: *task
    option: {<<: *short, name: binary, side: call, asset: 0, quantity: -0.05}
  jumps:
    <<: *task
    market: {<<: *simulated, name: merton, volatility: 0.15, drift: 0.0, jump_rate: 5.0, jump_mean: -0.01, jump_std: 0.015}
  fee:
    <<: *task
    cost: 0.0005
    frictions: {<<: *free, fee: 0.0001}
  impact:
    <<: *task
    cost: 0.0005
    frictions: {<<: *free, impact: 0.01}
  basket:
    <<: *task
    market: {<<: *pair, volatilities: [0.2, 0.3], correlation: 0.4}
    option: {<<: *short, name: basket, side: call, steps: 20, weights: [], scale_weights: true, rough_delta: false}
  proxy:
    <<: *task
    market: {<<: *pair, volatilities: [0.25, 0.2], correlation: 0.9}
    option: {<<: *call, steps: 20}
    assets: {<<: *assets, traded: [1]}
    cost: 0.005
    risk: {<<: *risk, aversion: 30.0}
  shortfall:
    <<: *task
    market: {<<: *gbm, volatility: 0.15}
    risk: {<<: *risk, objective: shortfall, es_level: 0.95}
    policy: {wealth: true}  # since every entry may see its PNL
  quadratic:
    <<: *task
    market: {<<: *gbm, drift: 0.07, steps_per_year: 12.0}
    option: {<<: *call, steps: 12}
    cost: 0.001
    risk: {<<: *risk, objective: quadratic}
    policy: {wealth: true}
  shifted:
    <<: *task
    market: {<<: *gbm, volatility: 0.15}
    eval: {<<: *eval, volatilities: [0.35]}

# These have no optimum. Each is the set-up of a published figure.
open:
  buehler_costs:
    <<: *task
    market: {<<: *simulated, name: heston, volatility: 0.2, kappa: 1.0, theta: 0.04, vol_of_vol: 2.0, rho: -0.7, drift: 0.0}
    hedge_with: {<<: *free, name: variance_swap, cost: 0.01, min: null, max: null}
    cost: 0.01
    risk: {<<: *risk, objective: shortfall, es_level: 0.99, aversion: 100.0}
    eval: {<<: *eval, paths: 200000, optimum: false}
  cao_gamma:
    <<: *task
    market: {<<: *gbm, volatility: 0.3, steps_per_year: 252.0}
    option: {<<: *dealt, name: flow, arrivals: 1.0, life: 60, long_share: 0.5, opening: -1.0, side: call, strike: 1.0, asset: 0}
    hedge_with: {<<: *free, name: rolling, life: 30, cost: 0.01, min: null, max: null}
    cost: 0.0
    risk: {<<: *risk, objective: mean_std, std_weight: 1.645, es_level: 0.95, aversion: 100.0}
    eval: {<<: *eval, optimum: false}
  neagu:
    <<: *task
    market:
      <<: *simulated
      name: garch
      mean: 0.0053341
      omega: 0.000182162
      alpha: 0.000265646
      gamma: 0.342757
      beta: 0.706114
      variance: 0.00196126
      shocks: normal
      dof: 6.0
      steps_per_year: 12.0
      reveal: false
      volatility: 0.1937
    option: {<<: *call, steps: 12}
    cost: 0.0
    risk: {<<: *risk, objective: semi_quadratic, aversion: 100.0}
    policy: {wealth: true}
    eval: {<<: *eval, paths: 1000000, optimum: false}
