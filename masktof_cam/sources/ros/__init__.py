"""ROS bags and live ROS 2 topics."""
