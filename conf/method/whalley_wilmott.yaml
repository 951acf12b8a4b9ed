name: whalley_wilmott
bet_on_drift: true  # also hold drift / (aversion volatility² price) shares
