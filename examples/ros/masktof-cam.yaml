# Each parameter is an option of `masktof-cam live`.
masktof_cam:
  ros__parameters:
    source: ros:/camera/depth/image_raw
    ros: true
    model: open-fast
    # These can change while the node runs. A limit of 0 is no limit.
    smoothing: 1.0
    min_depth_mm: 0.0
    max_depth_mm: 0.0
    min_confidence: 0.0
