"""What the steps in this folder share."""
