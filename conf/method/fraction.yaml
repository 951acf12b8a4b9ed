name: fraction  # each step, a second hedge cancels a share of the net gamma
share: null  # null tunes it on the training paths, as it does the keys below
greek: null  # gamma, vega or lasting_gamma
stock_width: null  # shares on either side of the delta that is left
