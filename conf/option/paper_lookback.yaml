# The lookback with the paper's delta, which the paper_ presets use.
defaults:
  - lookback

continuous_delta: true
