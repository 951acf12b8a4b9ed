name: gamma_band  # a second hedge keeps the net gamma within a fixed band
width: null  # in units of that hedge; null tunes it on the training paths, as it does the keys below
greek: null  # gamma, vega or lasting_gamma
stock_width: null  # shares on either side of the delta that is left
