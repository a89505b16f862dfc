"""What a fit forecasts under other conditions: forward multi-index Monte Carlo over its draws."""
