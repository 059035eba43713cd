# The most accurate model for the mask rig. The keys are the options of `masktof-cam train`.
arch: quality
mask: any
loss: surface
steps: 16000
batch: 16
scenes: 7000
defocused_share: 0.8
aligned_share: 0.88
seed: 0

# The cameras that it is trained for, each from the least to the most.
blur_px: [0.2, 1.8]         # the sigma of the lens's blur
noise_percent: [0.012, 1.2] # of the depth, on a mid-grey surface
depth_mm: [700, 7000]       # of the background; things stand before it
frequency_mhz: [10, 120]
