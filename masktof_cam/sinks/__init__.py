"""Where frames go: clouds, images, recordings, ROS and the viewer."""
