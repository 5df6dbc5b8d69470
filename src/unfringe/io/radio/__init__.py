"""What the radio formats share."""
