"""What makes a worker's images."""
