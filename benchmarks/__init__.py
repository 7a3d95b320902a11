"""Speed, memory and accuracy beside other gridders. Run ``make bench``."""
