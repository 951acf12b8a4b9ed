name: delta_vega
