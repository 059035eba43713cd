# The default model for an ordinary camera. The keys are the options of `masktof-cam train`.
arch: quality
mask: none
loss: surface
steps: 12000
batch: 16
scenes: 10000
defocused_share: 0.04
wrong_turn_share: 0.4
lip_cost: 0
nudge_weight: 0.5
seed: 0

# The cameras that it is trained for, each from the least to the most.
blur_px: [0.2, 1.8]         # the sigma of the lens's blur
noise_percent: [0.012, 1.2] # of the depth, on a mid-grey surface
depth_mm: [700, 7000]       # of the background; things stand before it
frequency_mhz: [10, 120]
