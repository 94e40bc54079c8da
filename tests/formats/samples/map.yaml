image: map.pgm
mode: trinary
resolution: 0.5
origin: [1.0, 2.0, 0.0]
negate: false
occupied_thresh: 0.19
free_thresh: 0.19
