name: bsdh
