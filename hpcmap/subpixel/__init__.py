"""What happens below the pixel: temperature templates, and the slopes of Q and U."""
