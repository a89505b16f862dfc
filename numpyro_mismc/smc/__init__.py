"""From one coupled target to unbiased estimates of its mixed difference. Start at `target.py`."""
