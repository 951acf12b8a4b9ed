name: unhedged
