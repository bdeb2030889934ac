"""Subscribers that act: safe driving, key presses, ROS 2. They know only the client and frames."""
