"""One event's posterior: Gaussian reference, flow, spread transport and summaries."""
