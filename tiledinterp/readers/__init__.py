"""Files in, `Points` out."""
