name: tuned_band
